
-- A meter's key is a string: its records, its parties, then a trailer of fixed size. What changes
-- is mostly at the end, so a write replaces only the end and a reply tells only the end.

local TRAILER, TRAILER_SIZE = '<dddddddddddddddd', 128
local PARTY, PARTY_SIZE = '<dddddddd', 64
-- A sliding meter sheds its expired slots when it has this many.
local SHED_AT = 64
-- It knows the earliest slot that was written in each of its last two spans of this length.
local SPAN = 2 * SECOND
local LONGEST_LIFE = 100 * 366 * 86400 * SECOND

local function milliseconds(duration)
  return string.format('%d', ceil(min(duration, LONGEST_LIFE) / 1000))
end

local BLANK = pack(TRAILER, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, huge, 0)

-- The meter whose key holds `raw`, in the shape that it was stored with.
--
-- The table has room for 32 fields, and growing it would cost more than all else that is done here.
local function stored_meter(key, raw)
  if not raw or #raw < TRAILER_SIZE then raw = BLANK end
  local kind, window, step, version, its_epoch, expires, unannounced, count, first, used, since,
    extra, span_began, span_earliest, last_span_began, last_span_earliest =
    unpack_at(TRAILER, raw, #raw - TRAILER_SIZE + 1)
  local has_parties = #raw > count * RECORD + TRAILER_SIZE
  return {
    key = key, raw = raw, exists = kind > 0, kind = kind, acts = KINDS[kind] or false, capacity = 0,
    window = window, step = step, version = version, version_before = version, epoch = its_epoch,
    expires = expires, unannounced = unannounced, count = count, first = first, used = used,
    since = since, extra = extra, span_began = span_began, span_earliest = span_earliest,
    last_span_began = last_span_began, last_span_earliest = last_span_earliest,
    packed_parties = has_parties and raw:sub(count * RECORD + 1, -TRAILER_SIZE - 1) or '',
    changed = {}, first_changed = huge, earliest_changed = huge, is_changed = false,
    has_eased = false, held = 0, update = false,
  }
end

-- Gives `m` the shape that a replica's config has for it, and keeps what is spent. The three
-- numbers are the window and the step, or a calendar's midnights.
local function shape(m, kind, capacity, a, b, c)
  local carried = 0
  if m.kind ~= kind then
    if m.exists then
      m.acts.catch_up(m)
      carried, m.is_converted = m.used, true
    end
    m.kind, m.acts, m.step = kind, KINDS[kind], b
    m.count, m.first, m.first_changed, m.used, m.since, m.extra = 0, 1, 1, 0, 0, 0
  end
  m.capacity = capacity
  if kind == CALENDAR then
    m.window, m.midnights = b - a, { a, b, c }
  else
    if m.window ~= a then m.extra = 0 end
    -- A slot's width never changes, so that a refund finds its slot.
    m.window, m.step = a, kind == SLIDING and m.step or b
  end
  m.acts.catch_up(m)
  if carried > 0 then m.acts.charge(m, now, carried) end
  return m
end

local function shed_expired_slots(m)
  m.raw, m.count, m.used = packed_records(m, m.first), m.count - m.first + 1, 0
  m.first, m.first_changed, m.changed = 1, 1, {}
  -- Adding up anew keeps the rounding of an absurd amount from lasting.
  for i = 1, m.count do m.used = m.used + select(2, record(m, i)) end
end

local function save(m, needed_until)
  m.version = now > m.version and now or m.version + 1
  if m.is_converted then m.earliest_changed = 0 end
  if m.version > m.span_began + SPAN then
    if m.exists then m.last_span_began, m.last_span_earliest = m.span_began, m.span_earliest end
    m.span_began, m.span_earliest = m.version, huge
  end
  if m.earliest_changed < m.span_earliest then m.span_earliest = m.earliest_changed end
  if m.first > SHED_AT then shed_expired_slots(m) end

  needed_until = max(needed_until, m.acts.empty_at(m), now) + SECOND
  local is_extended = needed_until > m.expires
  if is_extended then m.expires = needed_until + (needed_until - now) / 8 end
  local ending = m.packed_parties .. pack(TRAILER, m.kind, m.window, m.step, m.version, epoch,
    m.expires, m.unannounced, m.count, m.first, m.used, m.since, m.extra,
    m.span_began, m.span_earliest, m.last_span_began, m.last_span_earliest)

  local from = min(m.first_changed, m.count + 1)
  if not m.exists or from == 1 or m.count * RECORD + #ending < #m.raw then
    call('SET', m.key, packed_records(m, 1) .. ending, 'PX', milliseconds(m.expires - now))
  else
    call('SETRANGE', m.key, string.format('%d', (from - 1) * RECORD), packed_records(m, from) .. ending)
    if is_extended then call('PEXPIRE', m.key, milliseconds(m.expires - now)) end
  end
end

-- The earliest slot that a replica with version `known` may have wrong.
local function unknown_from(m, known)
  if m.is_converted or known > m.version or not m.exists then return 0 end
  if known == m.version then return huge end
  if known == m.version_before then return m.earliest_changed end
  if known >= m.span_began then return m.span_earliest end
  if known >= m.last_span_began then return min(m.span_earliest, m.last_span_earliest) end
  return 0
end

-- What is spent, as the pairs of the core's `Spent`.
local function packed_entries(m, from)
  if m.kind == SLIDING then return from < huge and packed_records(m, find(m, from)) or '' end
  if m.kind == IN_FLIGHT or m.used == 0 then return '' end
  return pack('<dd', m.kind == CALENDAR and m.extra or now, m.used)
end

local function describe(m, known)
  local from = m.kind == SLIDING and unknown_from(m, known) or 0
  local entries = packed_entries(m, from)
  local rounding = m.acts == bucket and m.extra or 0
  return pack('<ddddd', m.version, from, rounding, #entries / RECORD, #m.packed_parties / PARTY_SIZE)
    .. entries .. m.packed_parties
end
