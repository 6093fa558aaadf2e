"""A run's maps as the inputs of the next fit in its folder, and the kernel that is compiled ahead for a mesh."""

import numpy as np
import pytest
from surfaces.sheets import DATA, frame_of, gifti, write_mesh

from sbios_engine import fit, permutation_test
from sbios_engine.errors import InputError
from sbios_engine.infer import permutation
from sbios_engine.run.warm import compile_area_tfce


@pytest.fixture
def fit_here(tmp_path):
    left, right = (list(map(gifti, half)) for half in np.hsplit(DATA, 2))
    frame, mesh = frame_of(left=left, right=right), write_mesh(tmp_path)
    return lambda **options: fit(
        frame, exposure="x", method="mua", mesh=mesh, out=tmp_path / "run", workers=1, **options
    )


@pytest.mark.parametrize("selector", ["", "[0]"])
def test_a_map_that_the_next_fit_reads_is_not_replaced(fit_here, tmp_path, selector):
    fit_here()
    with pytest.raises(InputError, match=r"reads .*coverage\.L\.func\.gii, and would replace it"):
        fit_here(overwrite=True, mask=f"{tmp_path}/run/coverage.{{hemi}}.func.gii{selector}")


def test_the_warm_up_gives_the_area_kernel_the_types_of_a_real_test(fit_here, tmp_path, monkeypatch):
    seen = []

    def spy(t, *arguments):
        seen.append([getattr(one, "dtype", type(one)) for one in (t, *arguments)])
        return np.abs(t)

    monkeypatch.setattr(permutation, "weighted_tfce", spy)
    compile_area_tfce()
    fit_here()
    permutation_test(tmp_path / "run", permutations=20, workers=1)
    assert len(seen) > 20 and all(types == seen[0] for types in seen)
