-- Posts signed Cycle bodies from wrk. Arguments: a file of bodies, one a line; the secret; and then
-- "flood", "count N" (stop after N replies) or "pace N" (N a second, each stamped with its time).

local ffi = require("ffi")
ffi.cdef([[
  typedef struct { long seconds; long nanos; } timespec;
  int clock_gettime(int clock, timespec *now);
  const void *EVP_sha256(void);
  void *HMAC(const void *hash, const char *key, int keyLength, const char *data, size_t length, char *out, void *outLength);
  int EVP_EncodeBlock(char *out, const char *data, int length);
]])

local clock, digest, encoded = ffi.new("timespec"), ffi.new("char[32]"), ffi.new("char[45]")
local CLOCK_MONOTONIC = 1

local function micros()
  ffi.C.clock_gettime(CLOCK_MONOTONIC, clock)
  return tonumber(clock.seconds) * 1e6 + tonumber(clock.nanos) / 1e3
end

local function signed(body, secret)
  ffi.C.HMAC(ffi.C.EVP_sha256(), secret, #secret, body, #body, digest, nil)
  ffi.C.EVP_EncodeBlock(encoded, digest, 32)
  return wrk.format("POST", nil, { ["Content-Type"] = "application/json", ["Cycle-Signature"] = ffi.string(encoded) }, body)
end

local function report(accepted, failed, elapsed)
  io.write(string.format('{"accepted":%d,"failed":%d,"seconds":%f}\n', accepted, failed, elapsed / 1e6))
end

function init(args)
  local secret, mode, amount = args[2], args[3], tonumber(args[4])
  local bodies, requests, turn = {}, {}, 0
  for body in io.lines(args[1]) do
    bodies[#bodies + 1] = body
    requests[#bodies] = signed(body, secret)
  end
  local started = micros()

  request = function()
    turn = turn % #bodies + 1
    if mode ~= "pace" then return requests[turn] end
    return signed((bodies[turn]:gsub('"value":"[^"]*"', string.format('"value":"%.0f"', micros()), 1)), secret)
  end

  if mode == "pace" then
    local booked = 0
    delay = function()
      booked = booked + 1
      return math.max(0, math.floor((started + booked * 1e6 / amount - micros()) / 1e3))
    end
  elseif mode == "count" then
    local accepted, failed = 0, 0
    response = function(status)
      if status == 200 then accepted = accepted + 1 else failed = failed + 1 end
      if accepted + failed == amount then
        report(accepted, failed, micros() - started)
        os.exit(0)
      end
    end
  end
end

function done(summary)
  local errors = summary.errors
  report(summary.requests - errors.status, errors.status + errors.connect + errors.read + errors.write, summary.duration)
end
