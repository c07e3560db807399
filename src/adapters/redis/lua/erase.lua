-- Takes the payloads out of entries. A stream cannot change an entry, and XDEL leaves its bytes in
-- memory and in dumps, so the log is written anew.
-- ARGV: the attempt, whether it raises the fence, and then positions. An empty one stands for all.

-- KEYS[3] never exists, so Redis runs none of this while the slot is moving. Otherwise it would
-- stop the script right after the log has been deleted. To delete it also opens a full Redis.
redis.call('DEL', KEYS[3])
if isLate(KEYS[4], ARGV[1], ARGV[2]) then return redis.error_reply(LATE) end

local wanted = {}
for index = 3, #ARGV do wanted[ARGV[index]] = true end

local function erased(entry)
  local previous, position, time = string.match(entry, '^(%S+) (%S+) (%d+)')
  return time ~= '0' and (wanted[''] or wanted[position]) and previous .. ' ' .. position .. ' 0 x' .. time
end

-- Whether the log has a position's payload, or may have the bytes of one that it has dropped.
local function mayHold(position)
  local id = offsetOf(position) .. '-0'
  local item = redis.call('XRANGE', log, id, '+', 'COUNT', '1')[1]
  return item and (item[1] ~= id or erased(item[2][2]))
end

local isHeld = wanted[''] or redis.call('XLEN', log) == 0
for position in pairs(wanted) do isHeld = isHeld or mayHold(position) end

-- Without its head, which Redis may have evicted, a log cannot be read.
if not format then
  redis.call('DEL', log)
elseif isHeld then
  local items, ttl, bytes = redis.call('XRANGE', log, '-', '+'), redis.call('PTTL', log), 0
  redis.call('DEL', log)
  for _, item in ipairs(items) do
    local entry = erased(item[2][2]) or item[2][2]
    bytes = bytes + #entry
    redis.call('XADD', log, item[1], 'entry', entry)
  end
  if ttl >= 0 then redis.call('PEXPIRE', log, digits(math.max(ttl, 1))) end
  redis.call('HSET', head, 'bytes', digits(bytes), 'erasure', tag)
end
-- Servers may have cached a message that the log has dropped.
announce('x', '')
return {}
