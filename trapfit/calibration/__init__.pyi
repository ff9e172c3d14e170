from .false_alarms import false_alarm as false_alarm
from .null_fits import NullFits as NullFits
from .scale import ErrorScale as ErrorScale
