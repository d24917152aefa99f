"""What enters and leaves the window: admission, the rules' filters, the clock and expiry."""

from detectors._native.integers import mix
from detectors._native.jit import inline, kernel, routine
from detectors._native.memory import Int32s, Int64s, Struct
from detectors._search.decimals import compare_scaled
from detectors._stream.batch import ACCEPTED, DUPLICATE, LATE, Batch
from detectors._stream.tables import (
    Names,
    Texts,
    add,
    code_of,
    find,
    first_candidate,
    flags,
    hash_words,
    hold,
    let_go,
    link,
    next_candidate,
    pack,
    release,
    same_words,
    set_flags,
    store_words,
    text_of,
    unlink,
    word_count,
)
from detectors._stream.window import (
    IN,
    NEVER,
    OUT,
    Window,
    delist,
    enlist,
    give_back_slot,
    make_lists,
    precedes,
    slot_of,
    take_slot,
)

MAX_RULES = 31

QUORUM = 9
"""The clock is the highest median time of this many consecutive arrivals, so four in a row cannot move it."""


class Filters(Struct):
    """The per-transaction conditions of all rules; rule `r` is bit `r`."""

    rule_count: int
    needs_amount: int
    ignored: Names  # flags: the rules that ignore the account
    minimum_at: Int32s
    minimum_size: Int32s  # 0 for no minimum
    minimum_words: Int64s
    scratch: Int64s


@kernel
def add_filters(filters: Filters, rule: int, texts: Texts, count: int) -> None:
    """Register a rule's minimum amount (text 0, empty for none) and its ignored accounts (the other texts)."""
    scratch = filters.scratch
    filters.minimum_at.reserve(rule + 2)
    filters.minimum_size.reserve(rule + 1)
    filters.minimum_size[rule] = pack(texts, 0, filters.minimum_words, filters.minimum_at[rule])
    filters.minimum_at[rule + 1] = filters.minimum_at[rule] + word_count(filters.minimum_size[rule])
    for row in range(1, count):
        size = pack(texts, row, scratch, 0)
        name = find(filters.ignored, scratch, size) or add(filters.ignored, scratch, size)
        set_flags(filters.ignored, name, flags(filters.ignored, name) | 1 << rule)


@routine
def _flag_account(window: Window, filters: Filters, account: int, size: int) -> None:
    """The account's name must be in `window.scratch`."""
    ignored = find(filters.ignored, window.scratch, size)
    set_flags(window.accounts, account, flags(filters.ignored, ignored) if ignored else 0)


@routine
def _judge(window: Window, filters: Filters, slot: int) -> None:
    source, target, size = window.source[slot], window.target[slot], window.amount_size[slot]
    rules = ~(flags(window.accounts, source) | flags(window.accounts, target)) if source != target else 0
    if not size:
        rules &= ~filters.needs_amount
    elif filters.needs_amount:
        at = window.text[slot] + word_count(window.id_size[slot])
        for rule in range(filters.rule_count):
            low_at, low_size = filters.minimum_at[rule], filters.minimum_size[rule]
            if (
                low_size
                and compare_scaled(window.texts.words, at, size, 1, filters.minimum_words, low_at, low_size, 1) < 0
            ):
                rules &= ~(1 << rule)
    window.rules[slot] = rules


@kernel
def refilter(window: Window, filters: Filters) -> None:
    """Apply new filters to what the window already holds."""
    for account in range(1, window.accounts.top + 1):
        at, size = text_of(window.accounts, account)
        window.scratch.reserve(word_count(size))
        for index in range(word_count(size)):
            window.scratch[index] = window.accounts.pool.words[at + index]
        _flag_account(window, filters, account, size)
    for serial in range(window.oldest, window.next_serial):
        _judge(window, filters, slot_of(window, serial))
    for index in range(window.straggler_count):
        _judge(window, filters, window.stragglers[index])


@routine
def _hold_account(window: Window, filters: Filters, texts: Texts, row: int) -> int:
    size = pack(texts, row, window.scratch, 0)
    account = find(window.accounts, window.scratch, size)
    if not account:
        account = add(window.accounts, window.scratch, size)
        make_lists(window, account)
        _flag_account(window, filters, account, size)
    hold(window.accounts, account)
    return account


@routine
def _hold_asset(window: Window, texts: Texts, row: int) -> int:
    size = pack(texts, row, window.scratch, 0)
    if not size:
        return 0
    asset = find(window.assets, window.scratch, size) or add(window.assets, window.scratch, size)
    hold(window.assets, asset)
    return asset


@inline
def _let_go_names(window: Window, source: int, target: int, asset: int) -> None:
    let_go(window.accounts, source)
    let_go(window.accounts, target)
    if asset:
        let_go(window.assets, asset)


@routine
def _advance_clock(window: Window, time: int) -> None:
    recent = window.recent
    recent[window.next_serial % QUORUM] = time
    if window.next_serial - window.ordered_from >= QUORUM:
        window.clock = max(window.clock, recent[(window.next_serial - QUORUM // 2) % QUORUM])
        return
    for candidate in range(QUORUM):
        if recent[candidate] > window.clock:
            votes = 0
            for other in range(QUORUM):
                votes += recent[other] >= recent[candidate]
            if 2 * votes > QUORUM:
                window.clock = recent[candidate]


@routine
def _note_order(window: Window, slot: int) -> None:
    time, sequence, position = window.time[slot], window.sequence[slot], window.position[slot]
    late = time < window.newest_time
    if time == window.newest_time:
        late = sequence < window.newest_sequence or (
            sequence == window.newest_sequence and position < window.newest_position
        )
    window.is_late[slot] = late
    serial = window.next_serial - 1
    if not late:
        window.newest_time, window.newest_sequence, window.newest_position = time, sequence, position
    elif serial > window.oldest and precedes(window, slot, slot_of(window, serial - 1)):
        window.ordered_from = serial
    _advance_clock(window, time)


@kernel
def admit(window: Window, filters: Filters, batch: Batch, start: int, stop: int, lateness: int) -> None:
    """Insert the rows `start:stop` that are neither repeats nor more than `lateness` behind the clock."""
    batch.verdict.reserve(stop)
    scratch = window.scratch
    for row in range(start, stop):
        time, sequence = batch.time[row], batch.sequence[row]
        source = _hold_account(window, filters, batch.source, row)
        target = _hold_account(window, filters, batch.target, row)
        asset = _hold_asset(window, batch.asset, row)
        id_size = pack(batch.id, row, scratch, 0)
        amount_size = pack(batch.amount, row, scratch, word_count(id_size))
        words = word_count(id_size) + word_count(amount_size)
        code, twin = 0, 0
        if id_size:
            code = hash_words(mix(mix(time, sequence), source << 32 | target), scratch, words)
            twin = first_candidate(window.identities, code)
        while twin and not (
            code_of(window.identities, twin) == code
            and (window.time[twin] == time and window.sequence[twin] == sequence and window.asset[twin] == asset)
            and (window.source[twin] == source and window.target[twin] == target)
            and (window.id_size[twin] == id_size and window.amount_size[twin] == amount_size)
            and same_words(window.texts.words, window.text[twin], scratch, words)
        ):
            twin = next_candidate(window.identities, twin)
        if twin or time + lateness < window.clock:
            batch.verdict[row] = DUPLICATE if twin else LATE
            _let_go_names(window, source, target, asset)
            continue
        batch.verdict[row] = ACCEPTED
        slot = take_slot(window)
        window.source[slot], window.target[slot], window.asset[slot] = source, target, asset
        window.time[slot], window.sequence[slot], window.position[slot] = time, sequence, batch.position[row]
        window.id_size[slot], window.amount_size[slot] = id_size, amount_size
        window.text[slot] = store_words(window.texts, scratch, words)
        if id_size:
            link(window.identities, slot, code)
        _judge(window, filters, slot)
        _note_order(window, slot)
        if source != target:
            enlist(window, source, OUT, target, slot)
            enlist(window, target, IN, source, slot)


@routine
def _remove(window: Window, slot: int) -> None:
    source, target = window.source[slot], window.target[slot]
    if source != target:
        delist(window, source, OUT, slot)
        delist(window, target, IN, slot)
    if window.id_size[slot]:
        unlink(window.identities, slot)
    words = word_count(window.id_size[slot]) + word_count(window.amount_size[slot])
    if words:
        release(window.texts, words, words, window.text[slot])
    _let_go_names(window, source, target, window.asset[slot])
    give_back_slot(window, slot)


@kernel
def expire(window: Window, retention: int, ceiling: int, most: int) -> None:
    """Remove up to `most` transactions that are more than `retention` behind both the clock and `ceiling`."""
    horizon = min(window.clock, ceiling) - retention
    stop = min(window.oldest + most, window.next_serial)
    while window.oldest < stop:
        slot = slot_of(window, window.oldest)
        if window.time[slot] < horizon:
            _remove(window, slot)
        elif window.time[slot] > window.clock + retention and window.oldest + QUORUM < window.next_serial:
            # The stream went on without it. It stays, but must not hold up the expiry of all that follows.
            window.stragglers.reserve(window.straggler_count + 1)
            window.stragglers[window.straggler_count] = slot
            window.straggler_count += 1
            window.straggler_time = min(window.straggler_time, window.time[slot])
        else:
            break
        window.oldest += 1
    if window.straggler_time < horizon:
        kept, window.straggler_time = 0, NEVER
        for index in range(window.straggler_count):
            slot = window.stragglers[index]
            if window.time[slot] < horizon:
                _remove(window, slot)
            else:
                window.stragglers[kept] = slot
                window.straggler_time = min(window.straggler_time, window.time[slot])
                kept += 1
        window.straggler_count = kept


@kernel
def time_of_serial(window: Window, serial: int) -> int:
    return window.time[slot_of(window, serial)]
