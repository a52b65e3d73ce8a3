"""Stand-ins and doubts on the wire. Most totals have neither, and then this is one nil."""

import struct
from collections.abc import Iterable
from typing import Any

from protocol.errors import BadFrame, Drop
from protocol.link.fields import LARGEST, array, check_counts, check_name, fields, records, require
from protocol.link.piggyback import pack_inner, pack_keys, parse_inner
from protocol.metric import MAX_LOADING
from protocol.result import uncertainty
from protocol.result.uncertainty import NO_DOUBTS, DisputedEnd, GridSums, SumBounds, Uncertainty
from protocol.tally import standing_in
from protocol.tally.bus_shares import MAX_BUS_SHARES, MAX_BUSES, Balances, BusShare, BusSums
from protocol.tally.standing_in import NOBODY, Share, StandIns

_UNBOUNDED, _DOUBLED, _BARRED, _UNSURE = 1, 2, 4, 8
_SHARE, _SUMS, _FOLDED, _KEY = map(struct.Struct, (">IHH5d?", ">3d", ">4d", ">I"))
_BUS, _BALANCE = struct.Struct(">I2d"), struct.Struct(">Id")
_KW_PER_MW = 1000


def pack(stood_in: int, stand_ins: StandIns, doubts: Uncertainty) -> tuple[Any, ...] | None:
    if not stood_in and stand_ins == NOBODY and doubts == NO_DOUBTS:
        return None
    folded = _FOLDED.pack(*_capped(stand_ins.sums), stand_ins.max_loading)
    flags = _UNBOUNDED * doubts.unbounded | _DOUBLED * doubts.doubled
    return (
        flags | _BARRED * stand_ins.barred | _UNSURE * stand_ins.unsure,
        stood_in,
        b"".join(map(_pack_share, stand_ins.shares)),
        pack_keys(stand_ins.present),
        folded + pack_keys(stand_ins.folded) if stand_ins.folded else b"",
        pack_spread(doubts.spread),
        None if doubts.suspected == doubts.spread else pack_spread(doubts.suspected),
        tuple((x.key, x.line, *map(_pack_end, x.ends)) for x in doubts.disputed),
        doubts.twins,
        doubts.expected,
    )


def parse(packed: Any) -> tuple[int, StandIns, Uncertainty]:
    if packed is None:
        return 0, NOBODY, NO_DOUBTS
    flags, stood_in, shares, present, folded, *doubted = fields(packed, 10)
    spread, suspected, disputed, twins, expected = doubted
    expected = None if expected is None else fields(expected, 2)
    check_counts(flags, stood_in, *(expected or ()))
    for name in array(twins, most=uncertainty.MAX_TWINS):
        check_name(name)
    doubts = Uncertainty(
        parse_spread(spread),
        parse_spread(spread if suspected is None else suspected),
        tuple(map(_parse_dispute, array(disputed, most=uncertainty.MAX_DISPUTED))),
        bool(flags & _UNBOUNDED),
        bool(flags & _DOUBLED),
        twins,
        expected,
    )
    parsed = _parse_stand_ins(shares, present, folded)
    stand_ins = parsed._replace(barred=bool(flags & _BARRED), unsure=bool(flags & _UNSURE))
    return (
        stood_in,
        NOBODY if stand_ins == NOBODY else stand_ins,
        NO_DOUBTS if doubts == NO_DOUBTS else doubts,
    )


def pack_bus_shares(shares: Iterable[BusShare]) -> tuple[Any, ...]:
    return tuple(
        (
            _pack_share(share.outer),
            b"".join(_BUS.pack(bus.key, *_capped(bus[1:])) for bus in share.buses),
            pack_inner(share.inner),
            share.balances.seen,
            b"".join(_BALANCE.pack(bus, *_capped([mw])) for bus, mw in share.balances.leaving),
            pack_keys(share.balances.passive),
        )
        for share in shares
    )


def parse_bus_shares(packed: Any) -> tuple[BusShare, ...]:
    found = []
    for each in array(packed, most=MAX_BUS_SHARES):
        outer, buses, inner = fields(each, 3)
        shares = _parse_stand_ins(outer, b"", b"").shares
        by_bus = tuple(map(BusSums._make, _records(buses, _BUS, MAX_BUSES)))
        is_possible = all(bus.power > 0 and bus.capacity >= 0 for bus in by_bus)
        require(len(shares) == 1 and is_possible, Drop.BAD_VALUE)
        seen, leaving, passive = each[3:6] if len(each) >= 6 else (0, b"", b"")
        check_counts(seen)
        leaving = tuple(_records(leaving, _BALANCE, MAX_BUSES))
        balances = Balances(seen, leaving, _keys(passive, MAX_BUSES))
        found.append(BusShare(shares[0], by_bus, parse_inner(inner), balances))
    return tuple(found)


def _pack_share(share: Share) -> bytes:
    return _SHARE.pack(*share[:3], *_capped(share[3:8]), share.unsure)


def _capped(numbers: Iterable[float]) -> list[float]:
    return [min(max(each, -LARGEST), LARGEST) for each in numbers]


def pack_spread(spread: SumBounds) -> bytes:
    rows = () if spread == uncertainty.NO_SPREAD else (spread.low, spread.high, *spread.shifts)
    return b"".join(_SUMS.pack(*_capped(each)) for each in rows)


def _pack_end(end: DisputedEnd) -> tuple[Any, ...]:
    return end.node, round(end.flow_mw * _KW_PER_MW), round(end.limit_mw * _KW_PER_MW)


def _parse_stand_ins(shares: Any, present: Any, folded: Any) -> StandIns:
    open_shares = tuple(map(Share._make, _records(shares, _SHARE, standing_in.MAX_SHARES)))
    found = StandIns(open_shares, _keys(present, standing_in.MAX_PRESENT))
    if folded != b"":
        require(type(folded) is bytes)
        ((*sums, loading),) = _records(folded[: _FOLDED.size], _FOLDED, 1)
        stations = _keys(folded[_FOLDED.size :], standing_in.MAX_FOLDED)
        require(stations)
        found = found._replace(folded=stations, sums=GridSums(*sums), max_loading=loading)
    loadings = [found.max_loading, *(each.max_loading for each in found.shares)]
    amounts = [*found.sums, *(x for s in found.shares for x in (s.power, s.capacity, s.stressed))]
    require(min(amounts + loadings) >= 0 and max(loadings) <= MAX_LOADING, Drop.BAD_VALUE)
    return found


def parse_spread(packed: Any) -> SumBounds:
    match [GridSums(*each) for each in _records(packed, _SUMS, 2 + uncertainty.MAX_SHIFTS)]:
        case []:
            return uncertainty.NO_SPREAD
        case [low, high, *shifts]:
            return SumBounds(tuple(shifts), low, high)
    raise BadFrame(Drop.MALFORMED)


def _parse_dispute(packed: Any) -> uncertainty.Dispute:
    key, line, one, other = fields(packed, 4)
    check_counts(key)
    return uncertainty.Dispute(key, _name(line), (_parse_end(one), _parse_end(other)))


def _parse_end(packed: Any) -> DisputedEnd:
    node, flow_kw, limit_kw = fields(packed, 3)
    require(type(flow_kw) is type(limit_kw) is int)
    require(max(abs(flow_kw), abs(limit_kw)) <= 1 << 50, Drop.BAD_VALUE)
    return DisputedEnd(_name(node), flow_kw / _KW_PER_MW, limit_kw / _KW_PER_MW)


def _name(packed: Any) -> str | None:
    if packed is None:
        return None
    check_name(packed)
    return str(packed)


def _keys(packed: Any, most: int) -> frozenset[int]:
    return frozenset(key for (key,) in _records(packed, _KEY, most))


def _records(packed: Any, layout: struct.Struct, most: int) -> list[tuple[Any, ...]]:
    found = records(packed, layout, most)
    require(all(abs(number) <= LARGEST for each in found for number in each), Drop.BAD_VALUE)
    return found
