-- wrk script. Arguments: seconds to send for, then files with the bodies to take turns with.
-- After that time it only asks for a missing page, so every write's answer arrives and is counted.
-- PLACEHOLDER in a body becomes a Unix time that rises with each request, as a real sender's would.
local PLACEHOLDER = '9999999999'
local ffi = require('ffi')
ffi.cdef('typedef struct { long s, ns; } bench_time; int clock_gettime(int, bench_time *);')
local clock = ffi.new('bench_time')

local function now()
  ffi.C.clock_gettime(1, clock)
  return tonumber(clock.s) + tonumber(clock.ns) / 1e9
end

local threads, requests, turn, second, started, duration, idle = {}, {}, 0, os.time() - 20 * 3600

function setup(thread) threads[#threads + 1] = thread end

function init(arguments)
  duration, acknowledged, refused, seconds = tonumber(arguments[1]), 0, 0, 0
  for i = 2, #arguments do
    local body = io.open(arguments[i], 'rb'):read('*a')
    local text = wrk.format('POST', nil, {['Content-Type'] = 'application/json', Host = wrk.headers.Host}, body)
    local pieces, from = {}, 1
    while from do
      local found = text:find(PLACEHOLDER, from, true)
      pieces[#pieces + 1] = text:sub(from, found and found - 1)
      from = found and found + #PLACEHOLDER
    end
    requests[i - 1] = pieces
  end
  idle = wrk.format('GET', '/health')
end

function request()
  started = started or now()
  if now() - started > duration then return idle end
  turn, second = turn % #requests + 1, second + 1
  return table.concat(requests[turn], tostring(second))
end

function response(status, _, body)
  if status == 204 or (status == 200 and body:find('accepted', 1, true)) then
    acknowledged, seconds = acknowledged + 1, now() - started
  elseif status ~= 200 and status ~= 404 then
    refused = refused + 1
  end
end

function done()
  local thread = threads[1]
  print(string.format('RESULT %d %d %f', thread:get('acknowledged'), thread:get('refused'), thread:get('seconds')))
end
