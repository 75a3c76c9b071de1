#!lua flags=no-writes
-- Reads series together with how far the caller's own parts have got, all at one instant.
-- KEYS: the caller's marker, then (digests, parts) a series. ARGV: fields, the last being 'spares'.
-- Reply: the marker, then a series: field values, parts. If the series has spare fields, the
-- last value is the list of them.
local reply = {tonumber(redis.pcall('GET', KEYS[1])) or 0}
local count = #ARGV
for k = 2, #KEYS, 2 do
  local values = get_fields(KEYS[k], ARGV, 1, count)
  if values and values[count] then
    local spares = {}
    for i = 1, count - 1 do spares[i] = ARGV[i] .. '+' end
    values[count] = count > 1 and get_fields(KEYS[k], spares, 1, count - 1)
  end
  reply[k], reply[k + 1] = values, get_parts(KEYS[k + 1], '-1')
end
return reply
