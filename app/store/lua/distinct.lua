#!lua flags=no-writes
-- The distinct texts that follow a prefix in the index: label names, or one label's values.
-- It jumps over each text's entries, so the cost is in the texts and not in the series.
-- ARGV: prefix, the last text of the page before (or empty), page size.
local prefix, texts = ARGV[1], {}
local from = ARGV[2] == '' and '[' .. prefix or '(' .. prefix .. ARGV[2] .. '\255' .. '\255'
while #texts < tonumber(ARGV[3]) do
  local entry = redis.call('ZRANGEBYLEX', index, from, '(' .. prefix .. '\255', 'LIMIT', 0, 1)[1]
  if not entry then break end
  local text = string.sub(entry, #prefix + 1, string.find(entry, '\255', #prefix + 1, true) - 1)
  texts[#texts + 1] = text
  from = '(' .. prefix .. text .. '\255\255'
end
return texts
