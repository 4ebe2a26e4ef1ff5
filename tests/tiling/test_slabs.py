import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ddir_torch.tiling.slabs import slabs_within


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 90), st.integers(1, 150), st.sampled_from([0, 2]))
def test_slabs_share_out_every_slice_and_keep_a_budget_that_can_be_kept(depth, most, overlap):
    def cost(start, stop):
        return stop - start + max(abs(start - depth / 2), abs(stop - depth / 2)) / 2

    spans = slabs_within(most, cost, (depth, 3, 3), overlap, slack=1.15).axes[0]
    shares, owners = np.zeros((2, depth))
    for span in spans:
        shares[span.pixels] += span.share
        owners[span.pixels][span.own] += 1
    np.testing.assert_allclose([shares, owners], 1, 1e-6)
    allowed = max(most, 1.15 * cost(0, min(4 * overlap or 1, depth)))
    assert max(cost(span.pixels.start, span.pixels.stop) for span in spans) <= allowed
