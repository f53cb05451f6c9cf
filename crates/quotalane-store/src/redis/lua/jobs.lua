-- One operation on jobs. `jobs.rs` writes its arguments and reads its reply. Times are milliseconds.
--
-- A job is a hash. A queue is two streams with a consumer group, and a sorted set:
--   fresh  jobs that wait their turn
--   later  jobs that wait for their time
--   again  those whose time has come, which go first
-- A running job is a pending entry of its stream, whose idle time is its lease.
--
-- All keys share the hash tag of KEYS[1], which is their prefix.

local call, prefix = redis.call, KEYS[1]
local GROUP, CONSUMER = 'runners', 'any'
local STATES = { 'queued', 'running', 'batched', 'succeeded', 'failed', 'cancelled' }
local FINISHED = { succeeded = true, failed = true, cancelled = true }
local FIELDS = { 'state', 'queue', 'group', 'about', 'digest', 'attempts', 'created', 'changed', 'due', 'note' }

local read = 0
local function argument()
  read = read + 1
  return ARGV[read]
end

local function number()
  return tonumber(argument())
end

local function optional()
  local text = argument()
  return text ~= '' and text:sub(2) or nil
end

local function has_more()
  return read < #ARGV
end

local function whole(value)
  return string.format('%.0f', value)
end

local function job_key(id)
  return prefix .. 'job:' .. id
end

-- The length keeps a tenant's name from passing for the start of a group's.
local function scope(tenant, group)
  return #tenant .. ':' .. tenant .. ':' .. group
end

local function scopes_of(job)
  local scopes = { scope('', '') }
  if job.tenant ~= '' then scopes[#scopes + 1] = scope(job.tenant, '') end
  if job.group ~= '' then scopes[#scopes + 1] = scope('', job.group) end
  if #scopes == 3 then scopes[4] = scope(job.tenant, job.group) end
  return scopes
end

-- Gives the new value. A field that comes to nothing is removed, and with the last its key.
local function add(key, field, amount)
  local value = call('HINCRBY', key, field, amount)
  if value == 0 then call('HDEL', key, field) end
  return value
end

local function count(job, amount)
  for _, its in ipairs(scopes_of(job)) do add(prefix .. 'counts:' .. its, job.state, amount) end
  if job.state == 'queued' then add(prefix .. 'waiting', job.queue, amount) end
end

local function load(id)
  local fields = call('HMGET', job_key(id), 'state', 'queue', 'tenant', 'group', 'holder', 'stream', 'entry')
  return fields[1] and {
    id = id, state = fields[1], queue = fields[2], tenant = fields[3], group = fields[4],
    holder = fields[5], stream = fields[6], entry = fields[7],
  }
end

-- Also gives the size of its payload.
local function describe(id, payload)
  local fields = call('HMGET', job_key(id), unpack(FIELDS))
  local body = payload ~= '' and call('HGET', job_key(id), payload)
  return { id, fields, body }, body and #body or 0
end

local function stream_key(stream, queue)
  return prefix .. stream .. ':' .. queue
end

local function enter_queue(queue)
  if add(prefix .. 'sizes', queue, 1) > 1 then return end
  call('ZADD', prefix .. 'queues', 0, queue)
  for _, stream in ipairs({ 'fresh', 'again' }) do
    call('XGROUP', 'CREATE', stream_key(stream, queue), GROUP, '0', 'MKSTREAM')
  end
end

local function leave_queue(job)
  if job.entry == '' then
    call('ZREM', stream_key('later', job.queue), job.id)
  else
    call('XACK', stream_key(job.stream, job.queue), GROUP, job.entry)
    call('XDEL', stream_key(job.stream, job.queue), job.entry)
  end
  if add(prefix .. 'sizes', job.queue, -1) > 0 then return end
  call('ZREM', prefix .. 'queues', job.queue)
  call('DEL', stream_key('fresh', job.queue), stream_key('again', job.queue))
end

local function append(id, queue, stream)
  local entry = call('XADD', stream_key(stream, queue), '*', 'job', id)
  call('HSET', job_key(id), 'stream', stream, 'entry', entry)
end

-- Takes a job out of all that its state has it in.
local function detach(job)
  count(job, -1)
  if job.state == 'batched' then
    call('SREM', prefix .. 'members:' .. job.holder, job.id)
  elseif FINISHED[job.state] then
    call('ZREM', prefix .. 'finished', job.id)
  else
    leave_queue(job)
  end
end

local function attach(job, state, due, now, holder)
  job.state = state
  count(job, 1)
  call('HSET', job_key(job.id), 'state', state, 'queue', job.queue, 'changed', now, 'due', due,
    'holder', holder, 'stream', '', 'entry', '')
  if state == 'batched' then
    call('SADD', prefix .. 'members:' .. holder, job.id)
  elseif FINISHED[state] then
    call('ZADD', prefix .. 'finished', due, job.id)
  else
    enter_queue(job.queue)
    if due == '0' then
      append(job.id, job.queue, 'fresh')
    else
      call('ZADD', stream_key('later', job.queue), due, job.id)
    end
  end
end

local function abandoned(queue, stream, lease)
  local pending = call('XPENDING', stream_key(stream, queue), GROUP, 'IDLE', lease, '-', '+', 1)[1]
  return pending and pending[1]
end

local operations = {}

function operations.submit()
  local now, most, jobs, digests, are_new = argument(), number(), {}, {}, {}
  while has_more() do
    local job = {}
    for _, field in ipairs({ 'id', 'queue', 'tenant', 'group', 'about', 'digest', 'due', 'request' }) do
      job[field] = argument()
    end
    local known = digests[job.id] or call('HGET', job_key(job.id), 'digest')
    if known and known ~= job.digest then return { 'conflict', { #are_new } } end
    digests[job.id], are_new[#are_new + 1] = job.digest, known and 0 or 1
    if not known then jobs[#jobs + 1] = job end
  end
  if #jobs == 0 then return { 'kept', are_new } end
  if call('ZCARD', prefix .. 'index:' .. scope('', '')) + #jobs > most then return { 'full', {} } end

  local serial = call('INCRBY', prefix .. 'serial', #jobs) - #jobs
  for i, job in ipairs(jobs) do
    call('HSET', job_key(job.id), 'tenant', job.tenant, 'group', job.group, 'about', job.about,
      'digest', job.digest, 'attempts', '0', 'created', now, 'note', '', 'request', job.request)
    for _, its in ipairs(scopes_of(job)) do call('ZADD', prefix .. 'index:' .. its, whole(serial + i), job.id) end
    attach(job, 'queued', job.due, now, '')
  end
  return { 'kept', are_new }
end

function operations.get()
  local payload, jobs = argument(), {}
  while has_more() do
    local id = argument()
    if call('EXISTS', job_key(id)) == 1 then jobs[#jobs + 1] = describe(id, payload) end
  end
  return jobs
end

function operations.list()
  local tenant = argument()
  local index = prefix .. 'index:' .. scope(tenant, argument())
  local state, after, limit, payload = argument(), argument(), number(), argument()
  local most_scanned, most_bytes = number(), number()
  local scanned = state == '' and limit or most_scanned
  local found = call('ZRANGEBYSCORE', index, '(' .. after, '+inf', 'WITHSCORES', 'LIMIT', 0, scanned)
  local jobs, bytes = {}, 0
  for i = 1, #found, 2 do
    if state == '' or call('HGET', job_key(found[i]), 'state') == state then
      local job, size = describe(found[i], payload)
      jobs[#jobs + 1], bytes = job, bytes + size
    end
    if #jobs >= limit or bytes >= most_bytes or i + 1 == 2 * scanned then
      return { jobs, tonumber(found[i + 1]) }
    end
  end
  return { jobs, 0 }
end

function operations.counts()
  local tenant = argument()
  local counts = call('HMGET', prefix .. 'counts:' .. scope(tenant, argument()), unpack(STATES))
  for i = 1, #STATES do counts[i] = tonumber(counts[i]) or 0 end
  return counts
end

function operations.queues()
  local now, lease, after, most, loads = argument(), argument(), argument(), argument(), {}
  for i, queue in ipairs(call('ZRANGEBYLEX', prefix .. 'queues', '(' .. after, '+', 'LIMIT', 0, most)) do
    local later = stream_key('later', queue)
    local ready = (call('HGET', prefix .. 'waiting', queue) or 0) - call('ZCOUNT', later, '(' .. now, '+inf')
    local is_due = ready > 0 or abandoned(queue, 'fresh', lease) or abandoned(queue, 'again', lease)
    local first = call('ZRANGE', later, 0, 0, 'WITHSCORES')[2]
    loads[i] = { queue, ready, is_due and 0 or tonumber(first) or -1 }
  end
  return loads
end

-- The id of the next job to run. Its entry is pending from now on.
local function deliver(queue, lease)
  for _, stream in ipairs({ 'again', 'fresh' }) do
    local entry = abandoned(queue, stream, lease)
    if entry then return call('XCLAIM', stream_key(stream, queue), GROUP, CONSUMER, 0, entry)[1][2][2] end
  end
  for _, stream in ipairs({ 'again', 'fresh' }) do
    local new = call('XREADGROUP', 'GROUP', GROUP, CONSUMER, 'COUNT', 1, 'STREAMS', stream_key(stream, queue), '>')
    if new then return new[1][2][1][2][2] end
  end
end

function operations.claim()
  local now, lease, queue, most, most_bytes = argument(), argument(), argument(), number(), number()
  local state, holder, later = argument(), argument(), stream_key('later', queue)
  for _, id in ipairs(call('ZRANGEBYSCORE', later, '-inf', now, 'LIMIT', 0, most)) do
    call('ZREM', later, id)
    append(id, queue, 'again')
  end
  local jobs, bytes = {}, 0
  while #jobs < most and bytes < most_bytes and call('HEXISTS', prefix .. 'sizes', queue) == 1 do
    local id = deliver(queue, lease)
    if not id then break end
    local job = load(id)
    if state == 'batched' then
      detach(job)
      attach(job, state, '0', now, holder)
    else
      count(job, -1)
      job.state = state
      count(job, 1)
      call('HSET', job_key(id), 'state', state, 'holder', holder, 'changed', now)
    end
    local described, size = describe(id, 'request')
    jobs[#jobs + 1], bytes = described, bytes + size
  end
  return jobs
end

function operations.renew()
  local renewed = {}
  while has_more() do
    local id, holder = argument(), argument()
    local job = load(id)
    local is_held = job and job.state == 'running' and job.holder == holder
    if is_held then call('XCLAIM', stream_key(job.stream, job.queue), GROUP, CONSUMER, 0, job.entry, 'JUSTID') end
    renewed[#renewed + 1] = is_held and 1 or 0
  end
  return renewed
end

function operations.apply()
  local now, made = argument(), {}
  while has_more() do
    local id, from, holder, to, due = argument(), argument(), optional(), argument(), argument()
    local attempts, note, queue, reply = optional(), optional(), optional(), optional()
    local job, key = load(id), job_key(id)
    local is_expected = job and from:find(job.state, 1, true) and (not holder or holder == job.holder)
    made[#made + 1] = is_expected and 1 or 0
    if is_expected then
      detach(job)
      job.queue = queue or job.queue
      attach(job, to, due, now, '')
      if attempts then call('HSET', key, 'attempts', attempts) end
      if note then call('HSET', key, 'note', note) end
      if reply then call('HSET', key, 'reply', reply) else call('HDEL', key, 'reply') end
      if to == 'succeeded' then call('HDEL', key, 'request') end
    end
  end
  return made
end

function operations.purge()
  local now, overdue, keep, most = argument(), number(), number(), number()
  local excess = call('ZCARD', prefix .. 'finished') - keep
  local due = call('ZRANGEBYSCORE', prefix .. 'finished', '-inf', '(' .. now, 'WITHSCORES', 'LIMIT', 0, most)
  local removed = 0
  for i = 1, #due, 2 do
    if removed >= excess and tonumber(due[i + 1]) >= overdue then break end
    local job = load(due[i])
    detach(job)
    for _, its in ipairs(scopes_of(job)) do call('ZREM', prefix .. 'index:' .. its, job.id) end
    call('DEL', job_key(job.id))
    removed = removed + 1
  end
  return removed
end

function operations.batches()
  local fields, batches = call('HGETALL', prefix .. 'batches'), {}
  for i = 1, #fields, 2 do
    batches[#batches + 1] = { fields[i], call('HGET', prefix .. 'versions', fields[i]), fields[i + 1] }
  end
  return batches
end

function operations.put_batch()
  local id, version, record = argument(), argument(), argument()
  if (call('HGET', prefix .. 'versions', id) or '0') ~= version then return 0 end
  if record == '' then
    call('HDEL', prefix .. 'batches', id)
    call('HDEL', prefix .. 'versions', id)
  else
    call('HSET', prefix .. 'batches', id, record)
    call('HINCRBY', prefix .. 'versions', id, 1)
  end
  return 1
end

function operations.members()
  return call('SMEMBERS', prefix .. 'members:' .. argument())
end

return operations[argument()]()
