-- The ledger script is these files in order: clock, kinds, meter, parties, recovery, batch.
--
-- Lua's numbers are doubles. Times are microseconds since the Unix epoch, which they hold exactly.
-- What is packed is packed as little-endian doubles.

local function read_clock()
  local time = redis.call('TIME')
  return time[1] * 1000000 + time[2]
end
