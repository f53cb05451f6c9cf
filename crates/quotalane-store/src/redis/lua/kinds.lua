
-- The kinds of meter. Each decides as its namesake in quotalane-core's `meter` module does.

local pack, unpack_at, call = struct.pack, struct.unpack, redis.call
local min, max, ceil, huge = math.min, math.max, math.ceil, math.huge
local SECOND = 1000000
local SLIDING, BUCKET, LENIENT, CALENDAR, IN_FLIGHT = 1, 2, 3, 4, 5
local MAX_PEAKS, MAX_DEBT_PERIODS = 4, 10

-- Set once the batch is read.
local now, epoch, replica, lease

-- A meter's records are pairs: a sliding meter's slots, or a bucket's peaks. They stay packed in
-- `raw`, so that a call costs the same however many there are. One that changes is in `changed`:
-- its time under its number, and its amount under the negative of that.
local RECORD = 16

local function record(m, i)
  local changed = m.changed
  if changed[i] then return changed[i], changed[-i] end
  local stored_at, amount = unpack_at('<dd', m.raw, (i - 1) * RECORD + 1)
  return stored_at, amount
end

local function put(m, i, at, amount)
  m.changed[i], m.changed[-i] = at, amount
  if i < m.first_changed then m.first_changed = i end
  if at < m.earliest_changed then m.earliest_changed = at end
end

local function remove(m, i)
  for later = i + 1, m.count do put(m, later - 1, record(m, later)) end
  m.count, m.first_changed = m.count - 1, min(m.first_changed, i)
end

local function packed_records(m, from)
  if from > m.count then return '' end
  if from == m.count then return pack('<dd', record(m, from)) end
  local pieces, run = {}, from
  for i = max(from, m.first_changed), m.count do
    if m.changed[i] then
      if run < i then pieces[#pieces + 1] = m.raw:sub((run - 1) * RECORD + 1, (i - 1) * RECORD) end
      pieces[#pieces + 1], run = pack('<dd', record(m, i)), i + 1
    end
  end
  if run <= m.count then pieces[#pieces + 1] = m.raw:sub((run - 1) * RECORD + 1, m.count * RECORD) end
  return table.concat(pieces)
end

-- The first record in use that is not before `at`.
local function find(m, at)
  local low, high = m.first, m.count + 1
  if low < high and record(m, m.count) < at then return high end
  if low < m.count and record(m, m.count - 1) < at then return m.count end
  while low < high do
    local middle = (low + high - (low + high) % 2) / 2
    if record(m, middle) < at then low = middle + 1 else high = middle end
  end
  return low
end

-- `window` is how long a charge is held, and `step` the width of a slot.
local sliding = {}

function sliding.catch_up(m)
  while m.first <= m.count do
    local ends, amount = record(m, m.first)
    if ends + m.window > now then return end
    m.first, m.used = m.first + 1, m.used - amount
  end
  m.used = 0
end

local function slot_of(m, at)
  local i = find(m, at)
  if i > m.count then return i end
  local ends, amount = record(m, i)
  if ends < at + m.step then return i, ends, amount end
  return i
end

function sliding.charge(m, at, amount)
  local i, ends, held = slot_of(m, at)
  if not ends then
    ends, held = at + math.fmod(m.step - math.fmod(at, m.step), m.step), 0
    if ends + m.window <= now then return end
    for later = m.count, i, -1 do put(m, later + 1, record(m, later)) end
    m.count = m.count + 1
  end
  put(m, i, ends, held + amount)
  m.used = m.used + amount
end

function sliding.refund(m, at, amount)
  local i, ends, held = slot_of(m, at)
  if not ends then return end
  amount = min(amount, held)
  put(m, i, ends, held - amount)
  m.used = m.used - amount
end

function sliding.empty_at(m)
  return m.first <= m.count and record(m, m.count) + m.window or now
end

-- `step` is what each `window` refills. `used` is rounded up by `extra` / `window`, as of `since`.
local bucket = {}

local function drained(m, used, extra, since)
  local refilled = max(now - since, 0) * m.step + extra
  extra = math.fmod(refilled, m.window)
  used = used - math.floor((refilled - extra) / m.window + 0.5)
  if used <= 0 then return 0, 0 end
  return used, extra
end

function bucket.catch_up(m)
  m.used, m.extra = drained(m, m.used, m.extra, m.since)
  m.since = now
end

local function record_peak(m, serial, missing)
  if m.count > 0 then serial = max(serial, (record(m, m.count))) end
  while m.count > 0 and select(2, record(m, m.count)) >= missing do remove(m, m.count) end
  if m.count == MAX_PEAKS then
    local closest, least = nil, huge
    for i = 1, MAX_PEAKS do
      local gap = (i < MAX_PEAKS and select(2, record(m, i + 1)) or missing) - select(2, record(m, i))
      if gap < least then closest, least = i, gap end
    end
    local _, kept = record(m, closest)
    if closest == MAX_PEAKS then return put(m, closest, serial, kept) end
    put(m, closest, record(m, closest + 1), kept)
    remove(m, closest + 1)
  end
  m.count = m.count + 1
  put(m, m.count, serial, missing)
end

-- Raises history after the charge `serial` by as much of `amount` as does not spill.
local function raise_peaks(m, serial, amount)
  local first = find(m, serial + 1)
  if first > m.count then return amount end
  local _, least = record(m, first)
  amount = min(amount, least)
  for i = first, m.count do
    local ended_by, missing = record(m, i)
    put(m, i, ended_by, missing - amount)
  end
  for i = first - 1, 1, -1 do
    if select(2, record(m, i)) >= least - amount then remove(m, i) end
  end
  return amount
end

function bucket.charge(m, at, amount)
  local periods = 1
  if m.kind == BUCKET then
    record_peak(m, at, m.extra > 0 and m.used - 1 or m.used)
    periods = MAX_DEBT_PERIODS
  end
  local deepest = m.capacity + periods * m.step
  if m.used + amount <= deepest then
    m.used = m.used + amount
  elseif m.used <= deepest then
    m.used, m.extra = deepest, 0
  end
end

function bucket.refund(m, at, amount)
  if m.kind == BUCKET then amount = raise_peaks(m, at, amount) end
  m.used = m.used - amount
  if m.used <= 0 then m.used, m.extra = 0, 0 end
end

function bucket.empty_at(m)
  return now + m.used * m.window / m.step
end

-- The period runs from `since` to `extra`. Redis knows no time zones, so the replica names the
-- midnights around now, and Redis's clock picks the period.
local calendar = {}

function calendar.catch_up(m)
  if now < m.extra then return end
  m.used = 0
  local midnights = m.midnights
  if not midnights then return end
  local i = now < midnights[2] and 1 or 2
  m.since, m.extra = midnights[i], midnights[i + 1]
end

function calendar.charge(m, at, amount)
  if at >= m.since then m.used = m.used + amount end
end

function calendar.refund(m, at, amount)
  if at >= m.since then m.used = max(m.used - amount, 0) end
end

function calendar.empty_at(m)
  return m.extra
end

-- `used` is the sum over the parties, and `held` this replica's part of it.
local in_flight = {}

function in_flight.catch_up(m)
  m.used = 0
end

function in_flight.charge(m, _, amount)
  m.used, m.held = m.used + amount, m.held + amount
end

function in_flight.empty_at()
  return now
end

local KINDS = { sliding, bucket, bucket, calendar, in_flight }

local function charge(m, at, amount)
  if amount <= 0 then return end
  m.acts.charge(m, at < now and at or now, amount)
  m.is_changed, m.unannounced = true, m.unannounced + amount
end

local function refund(m, at, amount)
  m.acts.refund(m, at, amount)
  m.is_changed, m.has_eased = true, true
end
