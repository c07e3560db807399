-- Publishes messages, and gives their positions.
-- ARGV: the attempt, whether it raises the fence, the history's size, bytes and ttl, and the keys'
-- ttl. Then for each message: its kind of event, its key, its `latest`, and its payload.

local seen, order, fence = KEYS[3], KEYS[4], KEYS[5]
local size, maxBytes, ttl = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local keyTtl, FIRST, STRIDE = ARGV[6], 7, 4

local hasEntries, hasKeys = false, false
for index = FIRST, #ARGV, STRIDE do
  hasEntries, hasKeys = hasEntries or ARGV[index] == 'e', hasKeys or ARGV[index + 1] ~= ''
end
local keysFormat = hasKeys and redis.call('HGET', seen, 'format')
if isUnknown(keysFormat) then return redis.error_reply(UNKNOWN_FORMAT .. ' ' .. keysFormat) end
if isLate(fence, ARGV[1], ARGV[2]) then return redis.error_reply(LATE) end

local position, time, bytes
if hasEntries then
  -- A full Redis refuses this.
  redis.call('HSET', head, 'format', FORMAT)
  position, time = openHead()
  time = digits(math.max(time, now))
  keepFor(head, ttl)
  bytes = redis.call('EXISTS', log) == 1 and tonumber(redis.call('HGET', head, 'bytes')) or 0
end

local positions, events, added, hasNewKeys = {}, {}, 0, false
for index = FIRST, #ARGV, STRIDE do
  local kind, key, latest, body = unpack(ARGV, index, index + STRIDE - 1)
  local result = key ~= '' and redis.call('HGET', seen, key)
  if not result then
    result = ''
    if kind == 'e' then
      local offset = offsetOf(position) + 1
      result = offset .. '-' .. tag .. '_' .. added
      body = position .. ' ' .. result .. ' ' .. time .. ' ' .. body
      position, bytes, added = result, bytes + #body, added + 1
      redis.call('XADD', log, offset .. '-0', 'entry', body)
      redis.call('HSET', head, 'position', position, 'time', time, 'bytes', digits(bytes))
    end
    if key ~= '' then
      hasNewKeys = true
      redis.call('HSET', seen, 'format', FORMAT, key, result)
      redis.call('RPUSH', order, now .. ' ' .. key)
    end
    if kind == 'l' then events[#events + 1] = { 'k', latest } end
    events[#events + 1] = { kind, body }
  end
  positions[#positions + 1] = result
end

if hasNewKeys then
  redis.call('PEXPIRE', seen, keyTtl)
  redis.call('PEXPIRE', order, keyTtl)
  for count = redis.call('LLEN', order), 1, -1 do
    local since, key = string.match(redis.call('LINDEX', order, '0'), '(%d+) (.*)')
    if count <= tonumber(MAX_KEYS) and tonumber(since) > now - keyTtl then break end
    redis.call('LPOP', order)
    redis.call('HDEL', seen, key)
  end
end

if added > 0 then
  redis.call('PEXPIRE', log, digits(ttl))
  for count = redis.call('XLEN', log), 1, -1 do
    local oldest = redis.call('XRANGE', log, '-', '+', 'COUNT', '1')[1]
    local entry = oldest[2][2]
    if count <= size and bytes <= maxBytes and timeOf(entry) > now - ttl then break end
    redis.call('XDEL', log, oldest[1])
    bytes = bytes - #entry
  end
  redis.call('HSET', head, 'bytes', digits(bytes))
end

for _, event in ipairs(events) do announce(event[1], event[2]) end
return positions
