import errno
import itertools
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from handmade import assert_same, make_run

import trapfit
from trapfit import InputError, Run
from trapfit._base.files import atomic_write
from trapfit._results.swap import refuse_to_replace

OLD = make_run(name="old", positions=((-6, 8), (5, 5), (9, 0)))
NEW = make_run(name="new", positions=((7, -7),))


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


@pytest.fixture
def folder(tmp_path):
    OLD.save(tmp_path / "out", figures=False)
    return tmp_path / "out"


def test_atomic_write_replaces_a_file_only_on_success(tmp_path):
    path = tmp_path / "table.csv"
    with atomic_write(path) as temporary:
        temporary.write_text("first")
        assert not path.exists()
    with pytest.raises(OSError, match="full"), atomic_write(path) as temporary:
        temporary.write_text("sec")
        raise OSError(errno.ENOSPC, "full")
    assert contents(tmp_path) == {"table.csv": b"first"}


def test_a_result_is_replaced_only_on_request(folder):
    before = contents(folder)
    for attempt in (refuse_to_replace, NEW.save, NEW.search.save, NEW.fits[0].save):
        with pytest.raises(InputError, match=r"already holds a result.*--overwrite"):
            attempt(folder)
    assert contents(folder) == before


def test_another_programs_file_with_one_of_our_names_is_protected(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match=r"report\.html"):
        NEW.save(tmp_path)
    assert contents(tmp_path) == {"report.html": b"mine"}


def test_other_files_do_not_count_as_a_result(tmp_path):
    (tmp_path / "notes.txt").touch()
    (tmp_path / ".trapfit-lock").touch()
    NEW.fits[0].save(tmp_path / ".trapfit-checkpoint", figures=False)
    NEW.save(tmp_path, figures=False)
    assert_same(trapfit.load(tmp_path), NEW)
    assert_same(trapfit.load(tmp_path / ".trapfit-checkpoint"), NEW.fits[0])


def test_overwriting_removes_stale_files_and_keeps_the_users(folder, tmp_path):
    theirs = {"notes.txt": b"a", "candidate_2/notes.txt": b"b", "detection.png": b"c", ".trapfit-lock": b"d"}
    for name, content in theirs.items():
        (folder / name).write_bytes(content)
    NEW.save(folder, overwrite=True, figures=False)
    NEW.save(tmp_path / "fresh", figures=False)
    assert contents(folder) == contents(tmp_path / "fresh") | theirs
    assert not (folder / "candidate_3").exists()


def test_a_damaged_result_can_be_overwritten(folder):
    (folder / "run.json").write_text("{")
    NEW.save(folder, overwrite=True, figures=False)
    assert_same(trapfit.load(folder), NEW)
    assert not (folder / "candidate_2").exists()


def test_obstacles_are_found_before_anything_is_replaced(folder):
    (folder / "candidate_4").write_text("a file")
    before = contents(folder)
    with pytest.raises(InputError, match="candidate_4 is not a folder"):
        make_run(positions=[(5, 5)] * 4).save(folder, overwrite=True, figures=False)
    with pytest.raises(InputError, match="JSON"):
        Run(search=NEW.search, provenance={"when": object()}).save(folder, overwrite=True)
    with pytest.raises(InputError, match="is not a folder"):
        refuse_to_replace(folder / "run.json" / "below")
    assert contents(folder) == before


def test_a_full_disk_at_any_step_leaves_one_whole_result(folder, tmp_path, monkeypatch):
    def failing(function, on_folders=True):
        def call(*arguments):
            if (on_folders or not os.path.isdir(arguments[0])) and next(calls) == failing_call:
                raise OSError(errno.ENOSPC, "No space left on device")
            return function(*arguments)

        return call

    survivors = []
    for failing_call in itertools.count():
        calls, copy = itertools.count(), shutil.copytree(folder, tmp_path / str(failing_call))
        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", failing(os.replace))
            patch.setattr(os, "fsync", failing(os.fsync, on_folders=False))
            try:
                NEW.search.save(copy, overwrite=True)
            except OSError as error:
                assert error.errno == errno.ENOSPC
        survivors.append(trapfit.load(copy).name)
        if survivors[-1] == "old":
            assert contents(copy) == contents(folder)
        else:
            assert_same(trapfit.load(copy), NEW.search)
        if next(calls) <= failing_call:
            break
    assert survivors == sorted(survivors, reverse=True) and set(survivors) == {"old", "new"}


def test_a_crash_at_any_step_leaves_one_whole_result(folder, tmp_path, monkeypatch):
    """A killed process cleans nothing up, so it leaves what a copy of the folder at that moment holds."""
    before, moments = contents(folder), []

    def watched(function):
        def call(*arguments, **options):
            moments.append(shutil.copytree(folder, tmp_path / str(len(moments))))
            return function(*arguments, **options)

        return call

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", watched(os.replace))
        patch.setattr(os, "unlink", watched(os.unlink))
        NEW.save(folder, overwrite=True, figures=False)
    after, survivors = contents(folder), []
    for moment in moments:
        loaded = trapfit.load(moment)
        assert_same(loaded, OLD if loaded.name == "old" else NEW)
        survivors.append(loaded.name)
        if (moment / "run.json").exists():
            visible = {name: data for name, data in contents(moment).items() if not name.startswith(".")}
            assert visible in (before, after)
        with pytest.raises(InputError, match="already holds a result"):
            refuse_to_replace(moment)
        assert (moment / "run.json").exists()
        NEW.save(moment, overwrite=True, figures=False)
        assert contents(moment) == after
    assert set(survivors) == {"old", "new"}


def test_saves_at_the_same_time_do_not_mix(folder):
    def save_and_load(run):
        run.save(folder, overwrite=True, figures=False)
        return trapfit.load(folder)

    with ThreadPoolExecutor(4) as pool:
        for loaded in pool.map(save_and_load, [OLD, NEW] * 2):
            assert_same(loaded, OLD if loaded.name == "old" else NEW)
