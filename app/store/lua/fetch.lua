#!lua flags=no-writes
-- KEYS: the digests of some series. ARGV, a series: field count, fields. Reply: their values.
local reply, a = {}, 1
for k, key in ipairs(KEYS) do
  local last = a + tonumber(ARGV[a])
  reply[k] = last > a and get_fields(key, ARGV, a + 1, last) or {}
  a = last + 1
end
return reply
