-- What the scripts of a history share.

local head, log = KEYS[1], KEYS[2]

-- An erased entry has 0 in the place of its time, and that as its payload.
local function timeOf(entry)
  return tonumber(string.match(entry, '^%S+ %S+ 0 x(%d+)') or string.match(entry, '^%S+ %S+ (%d+)'))
end

local function offsetOf(position)
  return tonumber(string.match(position, '^%d+'))
end

-- Creates the head if need be. A new tag at the same offset makes every reader see a gap there.
local function openHead()
  local position, time, erasure = unpack(redis.call('HMGET', head, 'position', 'time', 'erasure'))
  if hasMoved() or not position then
    if not position then redis.call('DEL', log) end
    position, time = offsetOf(position or '0') .. '-' .. tag, time or '0'
    redis.call('HSET', head, 'format', FORMAT, 'position', position, 'time', time)
  end
  return position, tonumber(time), erasure or ''
end

-- Says whether a later attempt of the same server has got here first. If not, and this one
-- `raises` the fence, earlier ones are late from now on.
local function isLate(fence, attempt, raises)
  local least = redis.call('HGET', fence, 'attempt')
  if least and tonumber(attempt) < tonumber(least) then return true end
  if raises ~= '' then
    redis.call('HSET', fence, 'attempt', attempt)
    redis.call('PEXPIRE', fence, FENCE_TTL)
  end
  return false
end

local LATE = 'FLEETWSLATE it was overtaken'
