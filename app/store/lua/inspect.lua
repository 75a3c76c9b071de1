#!lua flags=no-writes
-- What a compactor needs to plan its work.
-- KEYS: shard, then (digests, parts) a series. ARGV: now, index of the last part to read, ids.
-- Reply, a series: last write, {version, trim, totals, origins}, parts, all field names if a trim is due.
local reply = {}
for i = 3, #ARGV do
  local digests, parts = KEYS[2 * i - 1], KEYS[2 * i]
  local state = get_fields(digests, {'version', 'trim', 'totals', 'origins'}, 1, 4)
  local trim = state and state[2] and (tonumber(state[2]) or 0) <= tonumber(ARGV[1])
  reply[i - 2] = {
    redis.call('ZSCORE', written, ARGV[i]), state, get_parts(parts, ARGV[2]),
    trim and redis.call('HKEYS', digests) or false,
  }
end
return reply
