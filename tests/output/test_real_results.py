from handmade import assert_same

import trapfit


def test_a_loaded_searchs_candidate_gives_the_same_fit(tmp_path):
    obs = trapfit.simulate(n_frames=16, size=41, fwhm_px=2.5, planets=[(6, 5, 2e-3)], seed=1).observation()
    search = trapfit.detect(obs, outer_px=11)
    search.save(tmp_path / "search")
    first, second = (
        trapfit.characterize(obs, result.candidates[0], seed=1, sampler="emcee")
        for result in (search, trapfit.load(tmp_path / "search"))
    )
    second.save(tmp_path / "fit", figures=False)
    assert_same(trapfit.load(tmp_path / "fit"), first)
