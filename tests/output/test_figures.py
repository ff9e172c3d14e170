import dataclasses
import itertools
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from handmade import MARKUP, make_fit, make_search
from matplotlib.backend_bases import MouseEvent

from trapfit import InputError
from trapfit._results.figures.canvas import render
from trapfit._results.figures.search_figures import plot_map

pytestmark = pytest.mark.filterwarnings("error")


def value_shown_at(axes, point):
    event = MouseEvent("motion_notify_event", axes.figure.canvas, *axes.transData.transform(point))
    return axes.images[0].get_cursor_data(event)


@pytest.mark.parametrize(("scale", "source"), [(10.0, (60, 80)), (None, (-6, 8))])
def test_a_source_to_the_north_east_is_drawn_up_and_left(scale, source):
    search, fit = make_search(scale=scale), make_fit(scale=scale)
    sky = search.plot_map().axes[0]
    assert value_shown_at(sky, source) == search.snr[15 + 8, 15 - 6]
    assert sky.patches[0].center == pytest.approx(source)
    stamp = fit.plot_diagnostics().axes[0]
    assert value_shown_at(stamp, source) == fit._diagnostics["data"][8, 8]
    for axes in (sky, stamp):
        right, up = axes.transData.transform(source) - axes.transData.transform((0, 0))
        assert right < 0 < up


def test_the_map_of_a_template():
    search = make_search(channels=True)
    assert value_shown_at(search.plot_map("HD 1").axes[0], (60, 80)) == search.template_snr["HD 1"][23, 9]
    with pytest.raises(InputError, match="Its templates are: 'HD 1', 'flat'"):
        search.plot_map("L dwarf")


def test_magnitudes_lie_level_with_their_contrasts():
    (contrast,) = make_search().plot_contrast_curve().axes
    (magnitude,) = contrast.child_axes
    for _ in range(2):
        contrast.figure.draw_without_rendering()
        height = contrast.transData.transform((0, 1e-4))[1]
        assert magnitude.transData.transform((0, 10))[1] == pytest.approx(height)
        contrast.set_ylim(1e-7, 1e-2)


@pytest.mark.parametrize(
    ("scale", "coordinates", "labels", "truth"),
    [
        (10.0, "polar", ["Separation (mas)", "Position angle (deg)"], [100, 36.87]),
        (None, "polar", ["Separation (px)", "Position angle (deg)"], [10, 36.87]),
        (10.0, "offsets", ["RA offset (mas)", "Dec offset (mas)"], [60, 80]),
    ],
)
def test_the_corner_plots_units_and_truths(scale, coordinates, labels, truth):
    def is_truth(line):
        return line.get_color() == "black" and list(line.get_ydata()) == [0, 1]

    figure = make_fit(scale=scale).corner(truths=(-6, 8, 1e-4), coordinates=coordinates)
    bottom = figure.axes[6:]
    assert [axes.get_xlabel() for axes in bottom] == [*labels, "Contrast (10⁻⁴)"]
    marked = [line.get_xdata()[0] for axes in bottom for line in axes.lines if is_truth(line)]
    assert marked == pytest.approx([*truth, 1], abs=0.01)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["emcee", "dynesty", "truth"]


def test_contours_hold_the_shares_that_the_legend_states():
    fit = make_fit()
    _, *outlines = fit.corner().axes[3].collections
    for outline, chain in zip(outlines, fit.chains.values(), strict=True):
        samples = dataclasses.replace(fit, chains={"emcee": chain}).samples
        points = np.column_stack([samples["separation_mas"], samples["pa_deg"]])
        shares = [path.contains_points(points).mean() for path in outline.get_paths()]
        assert shares == pytest.approx([0.95, 0.68], abs=0.015)


def test_a_posterior_across_north_is_drawn_in_one_piece():
    low, high = make_fit(at=(0.05, 10)).corner(truths=(-0.1, 10, 1e-4)).axes[4].get_xlim()
    assert 350 < low < 360 < high < 370


def test_a_stuck_chain_and_an_empty_search_can_be_drawn():
    fit, search = make_fit(), make_search(positions=())
    stuck = {name: np.full(40, samples[0]) for name, samples in fit.chains["emcee"].total.items()}
    fit = dataclasses.replace(fit, chains={"emcee": dataclasses.replace(fit.chains["emcee"], total=stuck)})
    limits = {
        name: values * (1 if name == "separation_px" else np.nan) for name, values in search._limits.items()
    }
    search = dataclasses.replace(search, snr=search.snr * np.nan, _limits=limits)
    for figure in (fit.corner(), search.plot_map(), search.plot_contrast_curve()):
        assert render(figure, dpi=30).startswith(b"\x89PNG")


def test_the_spectrum_shows_total_errors_and_the_correlation():
    fit = make_fit(channels=True)
    contrasts, correlation = fit.plot_spectrum().axes
    bars = np.array(contrasts.collections[0].get_segments())
    np.testing.assert_allclose(
        np.ptp(bars[:, :, 1], axis=1) / 2 * 1e-4, np.hypot(1e-5, 0.05 * fit.spectrum.contrast)
    )
    assert correlation.images[0].get_array()[0, 1] == pytest.approx(1 / np.sqrt(1.25 * 2))


def test_wrong_requests_say_what_to_give():
    with pytest.raises(InputError, match="no spectrum"):
        make_fit().plot_spectrum()
    with pytest.raises(InputError, match="three numbers"):
        make_fit().corner(truths=(1, 2))
    with pytest.raises(InputError, match="polar or offsets"):
        make_fit().corner(coordinates="galactic")


@pytest.mark.parametrize("name", ["$\\nonsense{$ 100%", MARKUP[:39], "绘架座"])
def test_names_are_drawn_as_typed_whatever_the_users_style(name):
    with matplotlib.rc_context({"text.usetex": True, "figure.autolayout": True}):
        figure = make_search(name=name).plot_map()
        assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.get_suptitle() == name


def test_drawing_leaves_no_pyplot_figure_and_changes_no_setting(tmp_path):
    script = (
        "import sys, handmade, matplotlib; before = repr(dict.items(matplotlib.rcParams)); "
        "handmade.make_run().save(sys.argv[1]); "
        "from matplotlib import pyplot; "
        "print(bool(pyplot.get_fignums()), repr(dict.items(matplotlib.rcParams)) != before)"
    )
    command = [sys.executable, "-c", script, tmp_path]
    assert subprocess.check_output(command, cwd=Path(__file__).parent, text=True).split() == [
        "False",
        "False",
    ]
    assert (tmp_path / "candidate_1" / "corner.png").exists()


@pytest.mark.parametrize(("middle", "spread"), [((-6, 8), 0.5), ((11, -11), 3), ((0, 0), 14)])
@pytest.mark.parametrize("count", [2, 20])
def test_labels_overlap_neither_each_other_nor_the_frame(middle, spread, count):
    positions = middle + np.random.default_rng(count).uniform(-spread, spread, (count, 2))
    search = dataclasses.replace(make_search(positions=positions.tolist()), fwhm_px=1.5)
    for figure in (search.plot_map(), search.plot_contrast_curve()):
        figure.draw_without_rendering()
        axes = figure.axes[0]
        boxes = [label.get_window_extent() for label in axes.texts if label.get_text()[:1].isdigit()]
        assert len(boxes) == count
        assert not [pair for pair in itertools.combinations(boxes, 2) if pair[0].overlaps(pair[1])]
        assert all(axes.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_a_crowded_map_labels_the_first_few_and_keeps_its_legend_off_the_sky():
    positions = np.random.default_rng(0).uniform(-10, 10, (200, 2)).tolist()
    figure = plot_map(make_search(positions=positions), fits=[make_fit()])
    figure.draw_without_rendering()
    axes = figure.axes[0]
    assert len(axes.patches) > 150
    assert len([label for label in axes.texts if label.get_text()[:1].isdigit()]) == 8
    legend = axes.get_legend().get_window_extent()
    assert legend.y0 >= axes.bbox.y1
    assert not any(legend.overlaps(text.get_window_extent()) for text in figure.texts)
