-- Starts every script. scripts.ts puts the names in capitals before it.
--
-- Redis holds only a script's first write to maxmemory, and only if that one can add data. So each
-- script chooses its first write.

local function isUnknown(format)
  return format and format ~= FORMAT
end

local stored = redis.call('HMGET', KEYS[1], 'format', 'epoch', 'version')
local format = stored[1]
if isUnknown(format) then return redis.error_reply(UNKNOWN_FORMAT .. ' ' .. format) end

-- The last two arguments are the caller's time, for a Redis that does not tell its own, and a tag
-- that is never used twice.
local now, tag, clock = tonumber(table.remove(ARGV)), table.remove(ARGV), redis.pcall('TIME')
if clock[1] then now = clock[1] * 1000 + math.floor(clock[2] / 1000) end

-- No command is given a Lua number, since some versions of Redis write 1000000000 as 1e+9.
local function digits(number)
  return string.format('%.0f', number)
end

-- Nobody can tell what a failover or a restart has lost. But both change the replication id, so a
-- script that finds another id than the stored one treats the past as uncertain.
local function hasMoved()
  local instance = findInstance()
  if not instance or instance == redis.call('HGET', KEYS[1], 'instance') then return false end
  redis.call('HSET', KEYS[1], 'format', FORMAT, 'instance', instance)
  return true
end

local function keepFor(key, ttl)
  redis.call('PEXPIRE', key, digits(math.max(ttl, redis.call('PTTL', key))))
end

-- Sends an event, as formatEvent in store/format.ts writes it.
local function announce(kind, body)
  local channel = string.match(KEYS[1], '^(.*):')
  local topic = string.match(channel, '{(.*)}$')
  if kind == 'k' or kind == 'x' then topic = '+' .. topic end
  redis.call(PUBLISH, channel, 'T' .. FORMAT .. ' ' .. kind .. ' ' .. topic .. '\n' .. body)
end
