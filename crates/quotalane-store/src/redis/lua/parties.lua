
-- A party is a replica that has calls in flight on a meter, or a waiter that claims some of it.
-- Both lapse unless they are renewed, whatever other replicas do.

local CLAIM_LASTS = 1.5 * SECOND
local NO_CLAIM = -1
-- A party that says nothing new is renewed at most this often.
local RENEW_AFTER = SECOND / 5
-- More than the first, in case that one has just left.
local CLAIMANTS_WOKEN = 2
-- A claim with this many before it is not kept, so that a long line costs no more than a short
-- one. It keeps its place all the same, since each beat brings it again with its age.
local LONGEST_LINE = 8
local NOBODY = { claimants = {}, others = '', others_until = 0 }

local function goes_before(claimant, class, since, id)
  if claimant.class ~= class then return claimant.class < class end
  if claimant.since ~= since then return claimant.since < since end
  return claimant.replica < id
end

-- Adds the others' calls in flight to what is used.
local function read_parties(m)
  local packed = m.packed_parties
  if packed == '' then return NOBODY end
  local claimants, others, others_until, own = {}, {}, 0, false
  for offset = 1, #packed, PARTY_SIZE do
    local id, renewed, its_lease, held, amount, ceiling, class, since = unpack_at(PARTY, packed, offset)
    local claims = amount ~= NO_CLAIM and now < renewed + CLAIM_LASTS
    if now >= renewed + its_lease then held = 0 end
    if id == replica then
      own = { renewed = renewed, held = held, amount = amount, ceiling = ceiling, class = class, since = since }
    elseif claims or held > 0 then
      others[#others + 1] = packed:sub(offset, offset + PARTY_SIZE - 1)
      m.used, others_until = m.used + held, max(others_until, renewed + its_lease)
      if claims then
        claimants[#claimants + 1] =
          { replica = id, amount = amount, ceiling = ceiling, class = class, since = since }
      end
    end
  end
  return { claimants = claimants, others = table.concat(others), others_until = others_until, own = own }
end

-- Whether `amount` fits, and leaves room for the waiters of other replicas that go first. A
-- claimant's ceiling is the most that may be spent once it has taken its amount.
local function fits(m, amount, most_used, class, since)
  if most_used == huge then return true end
  local used = m.used
  for _, claimant in ipairs(m.update.parties.claimants) do
    if goes_before(claimant, class, since, replica) then
      used, most_used = used + claimant.amount, min(most_used, claimant.ceiling - amount)
    end
  end
  return used <= most_used
end

local function place_in_line(u)
  local place = 0
  for _, claimant in ipairs(u.parties.claimants) do
    if goes_before(claimant, u.class, u.since, replica) then place = place + 1 end
  end
  return place
end

-- Records what this replica has of `m` now. Gives the time until which any party needs the key.
local function write_own_party(m, u)
  local parties, amount, ceiling, class, since = u.parties, u.claimed, u.ceiling, u.class, u.since
  if amount ~= NO_CLAIM and place_in_line(u) >= LONGEST_LINE then
    amount, ceiling, class, since = NO_CLAIM, 0, 0, 0
  end
  local own, is_party = parties.own, m.held > 0 or amount ~= NO_CLAIM
  if not own and not is_party then return parties.others_until end
  local has_moved = own and
    (own.amount ~= amount or own.ceiling ~= ceiling or own.class ~= class or own.since ~= since)
  if has_moved or (own and m.held < own.held) then m.has_eased = true end
  if m.is_changed or not own or has_moved or own.held ~= m.held or now >= own.renewed + RENEW_AFTER then
    m.packed_parties, m.is_changed = parties.others ..
      (is_party and pack(PARTY, replica, now, lease, m.held, amount, ceiling, class, since) or ''), true
  end
  return max(parties.others_until, is_party and now + lease or 0)
end

-- Only the first in line are told, so that freed capacity costs the same with any number of
-- replicas. Each that is served moves its claim, which tells the next.
local function first_of(claimants)
  table.sort(claimants, function(a, b) return goes_before(a, b.class, b.since, b.replica) end)
  return { unpack(claimants, 1, min(#claimants, CLAIMANTS_WOKEN)) }
end
