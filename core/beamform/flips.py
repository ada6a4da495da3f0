"""The response to every change of one element, kept up to date by rank-one updates.

Z is the network as seen from the present configuration, with rows (outputs, elements) and columns (feeds, elements).
Changing element i's load by δ adds δ / (1 − δ Z_ii) · Z[:, i] Z[i, :] to it. Scoring every change needs only Z's
borders and diagonal, so the large element block is left as it was, with the updates kept beside it as factors.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dmacal.core.base.arrays import Complex, Ints


@lru_cache(maxsize=1)
def _element_rows(s_bytes: bytes, loads_bytes: bytes, elements: int) -> Complex:
    """The elements' rows of Z (B, elements, feeds + elements), from theirs of `s` and the loads (B, elements).

    They do not depend on the outputs, so the searches of a codebook, which have the same starts, solve for them once.
    """
    s, chosen = np.frombuffer(s_bytes, complex).reshape(elements, -1), np.frombuffer(loads_bytes, complex)
    rows = np.empty((len(chosen) // elements, *s.shape), dtype=complex)
    for z, loads in zip(rows, chosen.reshape(-1, elements), strict=True):
        on = np.flatnonzero(loads)
        into = s[:, on - elements] * loads[on]
        np.matmul(into @ np.linalg.inv(np.eye(len(on)) - into[on]), s[on], out=z)
        z += s
    rows.flags.writeable = False
    return rows


class Flips:
    """B configurations (B, elements) of one network, each on its own way. Their axis is next to last in the borders.

    `s` has rows (outputs, elements) and columns (feeds, elements); `loads[:, 0]` is zero. A move is
    `step * elements + element`, and takes that element `step + 1` states further, cyclically.
    """

    def __init__(self, s: Complex, loads: Complex, configs: Ints) -> None:
        self.s, self.loads, self.configs = s, loads, configs.astype(np.intp)
        count, elements = configs.shape
        self._outputs, self._feeds = s.shape[0] - elements, s.shape[1] - elements
        self._each = np.arange(count)
        states = np.arange(loads.shape[1])
        # [step, element, state]: the change of load from that state
        self._changes = np.stack([np.roll(loads, -step, axis=1) - loads for step in states[1:]])
        # Each update is a column over the elements and a row over the elements.
        self._columns, self._rows = np.empty((2, count, max(96, elements // 2), elements), dtype=complex)
        self._rebuild()

    def _rebuild(self) -> None:
        """Solve afresh, which also clears the rounding errors."""
        s, outputs, feeds = self.s.astype(complex), self._outputs, self._feeds
        loads = self.loads[np.arange(len(self.loads)), self.configs].astype(complex)
        of_elements = _element_rows(s[outputs:].tobytes(), loads.tobytes(), len(self.loads))
        of_outputs = s[:outputs] + (s[:outputs, feeds:] * loads[:, None]) @ of_elements
        self._updates, self._block, self._in_block = 0, of_elements[:, :, feeds:], self._each
        self._response = of_outputs[:, :, :feeds].transpose(1, 2, 0).copy()
        self._heard = of_outputs[:, :, feeds:].transpose(1, 0, 2).copy()
        self._driven = of_elements[:, :, :feeds].transpose(2, 0, 1).copy()
        self._diagonal = self._block.diagonal(axis1=1, axis2=2).copy()
        self._delta = self._changes[:, np.arange(self.configs.shape[1]), self.configs].transpose(1, 0, 2).copy()

    def keep(self, kept: Ints) -> None:
        """Go on with only these of the configurations."""
        count, done = len(kept), self._updates
        self._each, self._in_block, self.configs = self._each[:count], self._in_block[kept], self.configs[kept]
        for factors in (self._columns, self._rows):
            factors[:count, :done] = factors[kept, :done]
        self._columns, self._rows = self._columns[:count], self._rows[:count]
        self._response, self._diagonal, self._delta = self._response[..., kept], self._diagonal[kept], self._delta[kept]
        self._heard, self._driven = self._heard.take(kept, axis=1), self._driven.take(kept, axis=1)

    def response(self) -> Complex:
        """The present responses (outputs, feeds, B)."""
        return np.array(self._response)

    def neighbours(self) -> Complex:
        """The responses (outputs, feeds, B × moves) after each move."""
        self._gain = self._delta / (1 - self._delta * self._diagonal[:, None])
        after: Complex = (self._heard[:, :, None] * self._gain)[:, None] * self._driven[:, :, None]
        after += self._response[..., None, None]
        return after.reshape(self._outputs, self._feeds, -1)

    def move(self, step: Ints, element: Ints) -> None:
        """Make one of the moves that `neighbours` last offered, in each configuration."""
        each, done = self._each, self._updates
        state = (self.configs[each, element] + step + 1) % self.loads.shape[1]
        self.configs[each, element] = state
        if done == self._columns.shape[1]:
            self._rebuild()
            return
        self._delta[each, :, element] = self._changes[:, element, state].T
        gain, column, row = self._gain[each, step, element], self._columns[:, done], self._rows[:, done]
        columns, rows = self._columns[:, :done], self._rows[:, :done]
        np.add(self._block[self._in_block, :, element], (rows[each, None, :, element] @ columns)[:, 0], out=column)
        np.add(self._block[self._in_block, element], (columns[each, None, :, element] @ rows)[:, 0], out=row)
        column *= gain[:, None]
        to_outputs, from_feeds = self._heard[:, each, element] * gain, self._driven[:, each, element]
        self._response += to_outputs[:, None] * from_feeds
        self._heard += to_outputs[:, :, None] * row
        self._driven += from_feeds[:, :, None] * column
        self._diagonal += column * row
        self._updates += 1


class BandFlips:
    """`Flips` of the same configurations at several frequencies, whose outputs follow one another."""

    def __init__(self, networks: Sequence[tuple[Complex, Complex]], configs: Ints) -> None:
        self._each = [Flips(s, loads, configs) for s, loads in networks]
        self.states = networks[0][1].shape[1]

    @property
    def configs(self) -> Ints:
        return self._each[0].configs

    def keep(self, kept: Ints) -> None:
        for flips in self._each:
            flips.keep(kept)

    def response(self) -> Complex:
        return np.concatenate([flips.response() for flips in self._each])

    def neighbours(self) -> Complex:
        responses = [flips.neighbours() for flips in self._each]
        return responses[0] if len(responses) == 1 else np.concatenate(responses)

    def move(self, step: Ints, element: Ints) -> None:
        for flips in self._each:
            flips.move(step, element)
