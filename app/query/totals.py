"""All-time totals from the ledgers, for scrapes. The functions here run on worker threads."""

from functools import partial

import numpy as np

from app.columns.arrays import Floats
from app.columns.ledger import Ledger, total
from app.query.selection import Selection, groups_in
from app.query.sources import Sources
from app.series.tiers import ALL_TIME_WIDTH


def group_totals(sources: Sources, selection: Selection) -> Floats:
    """A ledger entry for each group. Idle series count too, or a group's count would fall as they go idle."""

    def by_group(ledger: Ledger, epoch: int) -> Ledger:
        return Ledger(groups_in(sources, selection, ledger.series, epoch), ledger.entries)

    blocks = [source for source in sources.blocks if source.block.serves(ALL_TIME_WIDTH)]
    size = len(selection.firsts)
    # Blocks change once a minute at most and hold all the dead series, so their sum is kept between scrapes.
    identity = tuple((source.block.id, sources.hiding.pending(source.block.epoch)) for source in blocks)
    name = ("totals", selection.signature, identity)
    if (settled := sources.cache.get(name)) is None:
        ledgers = sources.attempt(
            (source.block, partial(sources.workspace.ledger, source)) for source in blocks
        )
        pairs = zip(ledgers, blocks, strict=True)
        settled = total((by_group(ledger, source.block.epoch) for ledger, source in pairs if ledger), size)
        if None in ledgers:
            sources.unopened += 1
        else:
            sources.cache.put(name, settled)
    recent = [by_group(chunk.ledger, chunk.epoch) for chunk in sources.chunks if chunk.serves(ALL_TIME_WIDTH)]
    # An entry from the cache has fewer groups if new ones have come since, and more if they came meanwhile.
    known = Ledger(settled.series[:size], np.ascontiguousarray(settled.entries[:size]))
    return total([known, *recent], size).entries
