-- Changes one holder's members, renews its lease, and ends the leases that are over.
-- ARGV: holder, base, revision, and 'snapshot', 'renewal' or nothing. Then a user and an info for
-- each change.

local state, leases, members = KEYS[1], KEYS[2], KEYS[3]
local holder, base, revision, mode = unpack(ARGV, 1, 4)
local FIRST = 5
local epoch, version = stored[2], stored[3]
local lease = digits(now + PRESENCE_LEASE) .. ' ' .. revision

local accepted, ended = base == '', {}
local fields = redis.call('HGETALL', leases)
for index = 1, #fields, 2 do
  local other = fields[index]
  local expiresAt, held = string.match(fields[index + 1], '(%d+) (.*)')
  if other == holder and held == base then accepted = true end
  if (other == holder and base == '') or (other ~= holder and tonumber(expiresAt) <= now) then
    ended[other] = true
  end
end

-- Says whether all keys are there. Redis may have evicted one without the others.
local function renewKeys()
  local found = 0
  for _, key in ipairs(KEYS) do found = found + redis.call('PEXPIRE', key, PRESENCE_LEASE) end
  return found == #KEYS
end

-- This is all that a quiet topic costs.
if mode == 'renewal' and accepted and not next(ended) then
  if revision == '' then return { 1, epoch or '', tonumber(version or 0), {} } end
  if epoch and renewKeys() then
    redis.call('HSET', leases, holder, lease)
    return { 1, epoch, tonumber(version), {} }
  end
end

local isWhole = redis.call('EXISTS', state, leases, members) == 3

-- A full Redis takes no new members. It does all the rest, and then gives its refusal.
local refused, refusal = {}, nil
local probe = revision ~= '' and redis.pcall('HSET', state, 'format', FORMAT)
if type(probe) == 'table' then
  if not string.find(probe.err, 'OOM') then return probe end
  for index = FIRST, #ARGV, 2 do
    local isNew = ARGV[index + 1] ~= '' and not (isWhole and redis.call('HGET', members, holder .. '\t' .. ARGV[index]))
    if isNew then refused[index], refusal = true, probe end
  end
  if refusal and not (isWhole and redis.call('HGET', leases, holder)) then return refusal end
end
-- After either write, Redis lets the others through.
if isWhole then
  redis.call('PEXPIRE', state, PRESENCE_LEASE)
else
  redis.call('DEL', state, leases, members)
  epoch, accepted, ended = nil, base == '', {}
end
if hasMoved() or not epoch then epoch, version = tag, 0 end

local changed = {}
for other in pairs(ended) do redis.call('HDEL', leases, other) end
if next(ended) then
  for _, field in ipairs(redis.call('HKEYS', members)) do
    if ended[string.match(field, '^[^\t]*')] then
      redis.call('HDEL', members, field)
      changed[#changed + 1] = field .. '\t'
    end
  end
end

if accepted then
  for index = FIRST, #ARGV, 2 do
    local field, info = holder .. '\t' .. ARGV[index], refused[index] and '' or ARGV[index + 1]
    if info == '' then redis.call('HDEL', members, field) else redis.call('HSET', members, field, info) end
    changed[#changed + 1] = field .. '\t' .. info
  end
  if revision == '' then redis.call('HDEL', leases, holder) else redis.call('HSET', leases, holder, lease) end
end

if #changed > 0 then version = version + 1 end
local header = epoch .. ' ' .. version .. '\n'
if redis.call('EXISTS', leases) == 0 then
  redis.call('DEL', state, members)
  epoch, version = '', 0
else
  redis.call('HSET', state, 'format', FORMAT, 'epoch', epoch, 'version', digits(version))
  renewKeys()
end
if #changed > 0 then announce('p', header .. table.concat(changed, '\n')) end
if refusal then return refusal end

local lines = {}
if mode == 'snapshot' then
  local all = redis.call('HGETALL', members)
  for index = 1, #all, 2 do lines[#lines + 1] = all[index] .. '\t' .. all[index + 1] end
end
return { accepted and 1 or 0, epoch, tonumber(version), lines }
