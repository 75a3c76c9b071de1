#!lua flags=allow-oom
-- Replaces the manifest, unless another replica has changed it since it was read. Reply: 1 if it is replaced.
-- KEYS: store. ARGV: the format and the revision that were read (both empty for a new store; format 1 has its
--       layout for a revision), then the new format, shards, layout, revision and manifest.
local format, layout, revision = unpack(redis.call('HMGET', KEYS[1], 'format', 'layout', 'revision'))
if revision == ARGV[6] then return 1 end  -- this very call, sent again after a lost reply
if (format or '') ~= ARGV[1] or (format == '1' and layout or format and revision or '') ~= ARGV[2] then return 0 end
redis.call(
  'HSET', KEYS[1], 'format', ARGV[3], 'shards', ARGV[4], 'layout', ARGV[5], 'revision', ARGV[6], 'manifest', ARGV[7]
)
return 1
