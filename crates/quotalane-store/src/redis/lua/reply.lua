-- One idempotency key: a hash with the request's digest, who is making the call, and in the end
-- its answer. Until there is an answer, the key is a lease.

local key, action, owner, request, life, answer = KEYS[1], unpack(ARGV)
local its_request, its_owner, its_answer = unpack(redis.call('HMGET', key, 'request', 'owner', 'answer'))
local is_ours = not its_request or its_owner == owner

if action == 'claim' and not is_ours then
  return { its_request, its_answer }
elseif action == 'claim' and not its_answer then
  redis.call('HSET', key, 'request', request, 'owner', owner)
  redis.call('PEXPIRE', key, life)
elseif action == 'answer' and not its_answer then
  redis.call('HSET', key, 'request', request, 'owner', owner, 'answer', answer)
  redis.call('PEXPIRE', key, life)
elseif (action == 'release' and is_ours and not its_answer) or (action == 'forget' and its_answer) then
  redis.call('DEL', key)
end
return false
