#!lua
-- Ties each idempotency key to the request that first used it.
-- KEYS: the claims. ARGV: TTL, then a fingerprint for each. Reply: the fingerprint each is tied to.
local owners = {}
for i, key in ipairs(KEYS) do
  owners[i] = redis.call('SET', key, ARGV[i + 1], 'NX', 'GET', 'EX', ARGV[1]) or ARGV[i + 1]
end
return owners
