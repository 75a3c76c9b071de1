-- wrk script. Arguments: seconds to send for, then files with the bodies to take turns with.
-- After that time it only asks for a missing page, so every write's answer arrives and is counted.
local ffi = require('ffi')
ffi.cdef('typedef struct { long s, ns; } bench_time; int clock_gettime(int, bench_time *);')
local clock = ffi.new('bench_time')

local function now()
  ffi.C.clock_gettime(1, clock)
  return tonumber(clock.s) + tonumber(clock.ns) / 1e9
end

local threads, requests, turn, started, duration, idle = {}, {}, 0

function setup(thread) threads[#threads + 1] = thread end

function init(arguments)
  duration, acknowledged, refused, seconds = tonumber(arguments[1]), 0, 0, 0
  for i = 2, #arguments do
    local body = io.open(arguments[i], 'rb'):read('*a')
    requests[i - 1] = wrk.format('POST', nil, {['Content-Type'] = 'application/json', Host = wrk.headers.Host}, body)
  end
  idle = wrk.format('GET', '/health')
end

function request()
  started = started or now()
  if now() - started > duration then return idle end
  turn = turn % #requests + 1
  return requests[turn]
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
