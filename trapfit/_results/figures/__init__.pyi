from . import canvas as canvas
from . import fit_figures as fit_figures
from . import mass_figures as mass_figures
from . import search_figures as search_figures
