
-- Applies one replica's batch. `wire.rs` writes its arguments and reads its reply.

-- The meters' keys follow these, and the families' those.
local COPIES, MEMBERS, BEATS, COOLDOWNS, STORE, SELF = unpack(KEYS, 1, 6)
local FIXED_KEYS, FIXED_ARGUMENTS = 6, 4
local CHANNEL, PROPOSALS, NEW_COOLDOWNS = ARGV[2], ARGV[3], ARGV[4]
local GREETING, BEAT, FAREWELL = 0, 2, 3
local UPDATE = '<dddddddddddddddd'
-- In milliseconds.
local A_DAY, TWO_DAYS = '86400000', '172800000'
-- Others are told when this part of a provider's limit has been spent. It is the most that they
-- can be wrong by when an outage begins.
local ANNOUNCED_PART = 0.01

local contact, sequence, acknowledged, its_epoch, not_before, beaten_since, cooldowns_known,
  proposal_count
contact, replica, lease, sequence, acknowledged, its_epoch, not_before, beaten_since,
  cooldowns_known, proposal_count = unpack_at('<dddddddddd', ARGV[1])

local meter_count = #ARGV - FIXED_ARGUMENTS
local values = call('MGET', unpack(KEYS, FIXED_KEYS - 1, FIXED_KEYS + meter_count))
-- How many replicas there are, and until when their configs may differ in their limits' windows.
local members, mixed_until = 0, 0

local function name_of(id)
  return string.format('%.0f', id)
end

-- Tells all replicas, or one, to look at `key`, or with none to beat.
local function announce(key, to)
  -- Redis undoes nothing, so what only saves time must not stop the script halfway.
  redis.pcall('PUBLISH', CHANNEL .. (to and name_of(to) or 'all'), name_of(replica) .. ' ' .. (key or ''))
end

local function read_update(i)
  local packed = ARGV[FIXED_ARGUMENTS + i]
  local kind, capacity, a, b, c, known, held, claimed, ceiling, class, since, total, most_used,
    family, is_providers, changes, offset = unpack_at(UPDATE, packed)
  local m = shape(stored_meter(KEYS[FIXED_KEYS + i], values[2 + i]), kind, capacity, a, b, c)
  m.update = {
    packed = packed, changes_from = offset, copy_from = offset + changes * RECORD, known = known,
    claimed = claimed, ceiling = ceiling, class = class, since = since, total = total,
    most_used = most_used, family = family, is_providers = is_providers == 1, granted = 0,
    parties = read_parties(m),
  }
  m.held, m.used = held, m.used + held
  return m
end

local function apply_changes(m)
  local u = m.update
  note_survivor(m)
  if u.copy_from <= #u.packed then restore(COPIES, m, u.packed:sub(u.copy_from)) end
  for offset = u.changes_from, u.copy_from - 1, RECORD do
    local at, amount = unpack_at('<dd', u.packed, offset)
    if amount < 0 then refund(m, at, -amount) else charge(m, at, amount) end
  end
end

local function grant(m, amount)
  charge(m, now, amount)
  m.update.granted = m.update.granted + amount
end

local function judge_each(meters)
  local verdicts, offset = {}, 1
  for proposal = 1, proposal_count do
    local count, stands, parts = unpack_at('<d', PROPOSALS, offset), true, {}
    offset = offset + 8
    for part = 1, count do
      local i, amount, most_used, class, since
      i, amount, most_used, class, since, offset = unpack_at('<ddddd', PROPOSALS, offset)
      local m = meters[i + 1]
      stands = stands and fits(m, amount, most_used, class, since)
      parts[2 * part - 1], parts[2 * part] = m, amount
    end
    if stands then
      for part = 1, count do grant(parts[2 * part - 1], parts[2 * part]) end
    end
    verdicts[proposal] = stands and '1' or '0'
  end
  return table.concat(verdicts)
end

-- Mostly all fit. The replica has added them up by meter, so that costs the same for any number.
local function judge(meters)
  for i = 1, meter_count do
    local m = meters[i]
    local most_used, claimants = m.update.most_used, m.update.parties.claimants
    if m.used > most_used or (most_used < huge and #claimants > 0) then return judge_each(meters) end
  end
  for i = 1, meter_count do grant(meters[i], meters[i].update.total) end
  return string.rep('1', proposal_count)
end

local function write(m, needed_until, is_announced)
  if is_announced and m.unannounced >= m.capacity * ANNOUNCED_PART then
    m.unannounced = 0
    if members > 1 then announce(m.key) end
  end
  if m.survivor then keep_copy(COPIES, m, m.survivor) end
  save(m, needed_until)
end

-- While all configs agree, a provider's families are looked at only at a beat, or when a meter is
-- first read. A tenant's have no beats to count on.
local function find_strangers(meters)
  local strangers, named = {}, nil
  for i = 1, meter_count do
    local u = meters[i].update
    if u.family > 0 and (not u.is_providers or contact == BEAT or u.known == 0 or now < mixed_until) then
      if not named then
        named = {}
        for _, m in ipairs(meters) do named[m.key] = m end
      end
      local is_mixed = join_family(KEYS[u.family], meters[i], named, strangers)
      if is_mixed and u.is_providers then mixed_until = now + KIN_LASTS end
    end
  end
  return strangers
end

local function apply(meters)
  for i = 1, meter_count do apply_changes(meters[i]) end
  local strangers = find_strangers(meters)
  local verdicts = judge(meters)
  for i = 1, meter_count do
    local m = meters[i]
    local needed_until, claimants = write_own_party(m, m.update), m.update.parties.claimants
    if m.is_changed then write(m, needed_until, m.update.is_providers) end
    if m.has_eased and #claimants > 0 then
      for _, claimant in ipairs(first_of(claimants)) do announce(m.key, claimant.replica) end
    end
  end
  -- Replicas with another config count these calls too, on the windows that they have.
  for _, stranger in pairs(strangers) do
    if stranger.update.granted > 0 then
      local m = read_kin(stranger)
      note_survivor(m)
      charge(m, now, stranger.update.granted)
      write(m, now + lease, stranger.update.is_providers)
    end
  end
  return verdicts
end

-- Says whether any was extended.
local function extend_cooldowns()
  local offset, is_extended = 1, false
  while offset <= #NEW_COOLDOWNS do
    local name, packed
    name, packed, offset = unpack_at('<I4c0I4c0', NEW_COOLDOWNS, offset)
    local known = call('HGET', COOLDOWNS, name)
    if unpack_at('<d', packed) > (known and unpack_at('<d', known) or now) then
      call('HSET', COOLDOWNS, name, packed)
      call('PEXPIRE', COOLDOWNS, TWO_DAYS)
      is_extended = true
    end
  end
  return is_extended
end

local function current_cooldowns()
  local fields, current = call('HGETALL', COOLDOWNS), {}
  for i = 1, #fields, 2 do
    if unpack_at('<d', fields[i + 1]) > now then
      current[#current + 1] = { fields[i], fields[i + 1] }
    else
      call('HDEL', COOLDOWNS, fields[i])
    end
  end
  return current
end

local function leave(name)
  call('ZREM', MEMBERS, name)
  call('ZREM', BEATS, name)
end

-- Gives how many replicas there are, this one's rank, and how many have beaten lately.
local function beat()
  local name = name_of(replica)
  if call('ZADD', MEMBERS, name, name) == 1 then announce() end
  call('ZADD', BEATS, name_of(now), name)
  for _, silent in ipairs(call('ZRANGEBYSCORE', BEATS, '-inf', name_of(now - lease))) do leave(silent) end
  call('PEXPIRE', MEMBERS, milliseconds(lease))
  call('PEXPIRE', BEATS, milliseconds(lease))
  return call('ZCARD', MEMBERS), call('ZRANK', MEMBERS, name),
    call('ZCOUNT', BEATS, name_of(min(beaten_since, now)), '+inf')
end

local store, own = values[1], values[2]
local latest, skew, cooldowns_changed = 0, 0, 0
local fence, applied, applied_at, verdicts = 0, 0, 0, ''
epoch = 0
if store then epoch, latest, skew, cooldowns_changed, members, mixed_until = unpack_at('<dddddd', store) end
if own then
  fence, applied, applied_at = unpack_at('<ddd', own)
  verdicts = own:sub(25)
end

-- A clock that is set back, or another server's, goes on from where the last one was.
local time = read_clock()
now = max(time + skew, latest, not_before)
skew = now - time

-- An older epoch than the replica's is a snapshot's.
if not store or its_epoch > epoch or (its_epoch == epoch and applied < acknowledged) then
  epoch = max(now, epoch + 1, its_epoch + 1)
  cooldowns_changed = epoch
  call('DEL', COPIES)
  announce()
end

local states, count, rank, beaten = {}, 0, 0, 0
if contact == FAREWELL then
  leave(name_of(replica))
  announce()
elseif contact ~= GREETING and its_epoch == epoch then
  local meters = {}
  for i = 1, meter_count do meters[i] = read_update(i) end
  -- It comes first, so that if it fails nothing has been charged.
  if contact == BEAT and sequence >= fence then
    count, rank, beaten = beat()
    members = count
  end
  -- A repeat is only answered again, and so is a batch that a greeting has overtaken.
  if sequence > fence then
    applied, applied_at, verdicts = sequence, now, apply(meters)
    if extend_cooldowns() then
      cooldowns_changed = max(now, cooldowns_changed + 1)
      announce()
    end
  end
  for i = 1, meter_count do states[i] = describe(meters[i], meters[i].update.known) end
end

local cooldowns = cooldowns_known ~= cooldowns_changed and current_cooldowns() or {}
local kept = contact == FAREWELL and milliseconds(lease) or A_DAY
call('SET', SELF, pack('<ddd', max(fence, sequence), applied, applied_at) .. verdicts, 'PX', kept)
call('SET', STORE, pack('<dddddd', epoch, now, skew, cooldowns_changed, members, mixed_until), 'PX', A_DAY)
return {
  pack('<dddddddd', now, epoch, applied, applied_at, count, rank, beaten, cooldowns_changed),
  verdicts, table.concat(states), cooldowns,
}
