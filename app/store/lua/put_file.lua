#!lua flags=allow-oom
-- Stores or removes a file of a block. It runs at maxmemory too, since a block replaces more than it takes.
-- KEYS: the shard's list of files, the file. ARGV: its name, and its bytes unless it is to be removed.
if ARGV[2] then
  redis.call('HSET', KEYS[1], ARGV[1], #ARGV[2])
  redis.call('SET', KEYS[2], ARGV[2])
else
  redis.call('UNLINK', KEYS[2])
  redis.call('HDEL', KEYS[1], ARGV[1])
end
return 1
