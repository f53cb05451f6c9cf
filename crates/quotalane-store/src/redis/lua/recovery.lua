
-- What keeps spending counted when Redis has lost it, or when a config gives a limit a new name.

-- For this long after an epoch begins, replicas' copies of a meter correct each other.
local RESTORE_WINDOW = 60 * SECOND
-- A limit that no replica has named for this long is no longer in any config.
local KIN_LASTS = 60 * SECOND
local SHAPE_SIZE = 40

-- A copy is a version and what was spent then. The hash `copies` has, for each meter, the copy
-- that its state began from in this epoch, so that a later one can add just the difference.
local function keep_copy(copies, m, copy)
  call('HSET', copies, m.key, copy)
  call('PEXPIRE', copies, milliseconds(RESTORE_WINDOW + SECOND))
end

-- A meter that has outlived its epoch, as on a promoted replica, is a copy like any other.
local function note_survivor(m)
  if m.exists and m.epoch ~= epoch and now < epoch + RESTORE_WINDOW then
    m.survivor = pack('<d', m.version) .. packed_entries(m, 0)
  end
end

-- Adds to `sums`, by time, `sign` times what still counts of `copy`.
local function add_copy(m, sums, copy, sign)
  for offset = 9, #copy, RECORD do
    local at, amount = unpack_at('<dd', copy, offset)
    if m.kind == CALENDAR then
      at, amount = now, at > now and amount or 0
    elseif m.kind ~= SLIDING then
      at, amount = now, drained(m, amount, 0, at)
    end
    sums[at] = (sums[at] or 0) + sign * amount
  end
end

local function restore(copies, m, copy)
  local is_in_time = now < epoch + RESTORE_WINDOW
  if m.exists and not is_in_time then return end
  local before = is_in_time and (m.survivor or call('HGET', copies, m.key)) or pack('<d', 0)
  if unpack_at('<d', copy) <= unpack_at('<d', before) and #before > 8 then return end
  local sums, times = {}, {}
  add_copy(m, sums, copy, 1)
  add_copy(m, sums, before, -1)
  for at in pairs(sums) do times[#times + 1] = at end
  table.sort(times)
  for _, at in ipairs(times) do
    if sums[at] < 0 then refund(m, at, -sums[at]) else charge(m, at, sums[at]) end
  end
  m.survivor, m.is_changed = copy, true
end

-- What `m` was charged in the last `window`: exactly if it knows when, else in proportion.
local function spent_within(m, window)
  if m.kind ~= SLIDING then return ceil(m.used * min(window / m.window, 1)) end
  local spent = 0
  for i = find(m, now - window + 1), m.count do spent = spent + select(2, record(m, i)) end
  return spent
end

local function read_kin(one)
  return shape(stored_meter(one.key, call('GET', one.key)), unpack_at('<ddddd', one.packed, 9))
end

-- A family is one provider's or tenant's limit on one resource, over each window that some config has for it.
-- Its hash has the shape of each. Adds to `strangers` the kin that are in a config but not in this
-- batch, and says whether other replicas may have strangers.
local function join_family(family, m, named, strangers)
  local fields, own_until, kin = call('HGETALL', family), nil, {}
  for i = 1, #fields, 2 do
    local key, lasts = fields[i], unpack_at('<d', fields[i + 1])
    if key == m.key then
      own_until = lasts
    else
      kin[#kin + 1] = { key = key, packed = fields[i + 1], is_in_use = now < lasts }
    end
  end

  local has_strangers = false
  if not own_until or own_until <= now then
    has_strangers = #kin > 0
    local carried = 0
    for _, one in ipairs(kin) do
      if not own_until or (one.is_in_use and not named[one.key]) then
        local other = named[one.key] or read_kin(one)
        carried = max(carried, spent_within(other, m.window))
        if not one.is_in_use and other.used == 0 then call('HDEL', family, one.key) end
      end
    end
    charge(m, now, min(carried, m.capacity) - m.used)
  end
  if not own_until or own_until < now + KIN_LASTS / 2 then
    call('HSET', family, m.key, pack('<d', now + KIN_LASTS) .. m.update.packed:sub(1, SHAPE_SIZE))
    local life = max(call('PTTL', family) * 1000, m.window + 2 * KIN_LASTS)
    call('PEXPIRE', family, milliseconds(life))
  end

  for _, one in ipairs(kin) do
    if one.is_in_use and not named[one.key] then
      strangers[one.key], one.update, has_strangers = one, m.update, true
    end
  end
  return has_strangers
end
