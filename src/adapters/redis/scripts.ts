// The Lua scripts that keep topics in Redis. docs/topics-wire.md describes the keys.
import { createHash } from 'node:crypto';
import { FORMAT_VERSION, NO_HISTORY } from '../../store/format.js';
import { HEAD_GRACE, MAX_KEYS, PRESENCE_LEASE } from '../../store/store.js';

export interface ScriptText {
  readonly source: string;
  readonly sha: string;
}

export interface Script {
  readonly plain: ScriptText;
  /** For a Cluster. */
  readonly sharded: ScriptText;
  /** What follows the topic's name in each of its keys. */
  readonly keys: readonly string[];
}

/** Starts the error of a script that has met keys of another format, and has changed nothing. */
export const UNKNOWN_FORMAT = 'FLEETWSFORMAT';

function refuseOther(format: string): string {
  return `if ${format} and ${format} ~= '${FORMAT_VERSION}' then
  return redis.error_reply('${UNKNOWN_FORMAT} ' .. ${format})
end`;
}

/**
 * Nobody can tell what a failover or a restart has lost. But both change the replication id, so a
 * script that finds another id than the stored one treats the past as uncertain.
 */
const COMMON = `
local format = redis.call('HGET', KEYS[1], 'format')
${refuseOther('format')}
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function hasMoved()
  local info = redis.pcall('INFO', 'replication')
  local instance = type(info) == 'string' and string.match(info, 'master_replid:(%x+)')
  if not instance or instance == redis.call('HGET', KEYS[1], 'instance') then return false end
  redis.call('HSET', KEYS[1], 'format', '${FORMAT_VERSION}', 'instance', instance)
  return true
end

local function keepFor(key, ttl)
  redis.call('PEXPIRE', key, math.max(ttl, redis.call('PTTL', key)))
end
`;

const HISTORY = `
local head, log = KEYS[1], KEYS[2]

local function timeOf(entry)
  return tonumber(string.match(entry, '^%S+ %S+ (%d+)'))
end

local function offsetOf(position)
  return tonumber(string.match(position, '^%d+'))
end

-- Creates the head if need be. A new tag at the same offset makes every reader see a gap there.
local function openHead(tag)
  local position, time = unpack(redis.call('HMGET', head, 'position', 'time'))
  if hasMoved() or not position then
    if not position then redis.call('DEL', log) end
    position, time = offsetOf(position or '0') .. '-' .. tag, time or 0
    redis.call('HSET', head, 'format', '${FORMAT_VERSION}', 'position', position, 'time', time)
  end
  return position, tonumber(time)
end
`;

/** ARGV: tag, channel, the start of an event, size (0 for no history), bytes, ttl, the keys' ttl, and then a key and a payload for each message. */
const APPEND = `
local seen, order = KEYS[3], KEYS[4]
local keysFormat = redis.call('HGET', seen, 'format')
${refuseOther('keysFormat')}
local tag, channel, eventStart = ARGV[1], ARGV[2], ARGV[3]
local size, maxBytes, ttl, keyTtl = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6]), tonumber(ARGV[7])
local position, time, bytes = '', now, 0
if size > 0 then
  -- Redis holds only a script's first write to maxmemory, and only if that one can add data.
  redis.call('HSET', head, 'format', '${FORMAT_VERSION}')
  position, time = openHead(tag)
  time = math.max(time, now)
  keepFor(head, ttl)
  if redis.call('EXISTS', log) == 1 then bytes = tonumber(redis.call('HGET', head, 'bytes')) end
end

local positions, bodies, hasNewKeys = {}, {}, false
for index = 8, #ARGV, 2 do
  local key, body = ARGV[index], ARGV[index + 1]
  local known = key ~= '' and redis.call('HGET', seen, key)
  if not known then
    if size > 0 then
      local previous, offset = position, offsetOf(position) + 1
      position = offset .. '-' .. tag .. '_' .. #bodies
      body = previous .. ' ' .. position .. ' ' .. time .. ' ' .. body
      bytes = bytes + #body
      redis.call('XADD', log, offset .. '-0', 'entry', body)
      redis.call('HSET', head, 'position', position, 'time', time, 'bytes', bytes)
    end
    if key ~= '' then
      hasNewKeys = true
      redis.call('HSET', seen, 'format', '${FORMAT_VERSION}', key, position)
      redis.call('RPUSH', order, now .. ' ' .. key)
    end
    bodies[#bodies + 1] = body
  end
  positions[#positions + 1] = known or position
end

if hasNewKeys then
  redis.call('PEXPIRE', seen, keyTtl)
  redis.call('PEXPIRE', order, keyTtl)
  for count = redis.call('LLEN', order), 1, -1 do
    local added, key = string.match(redis.call('LINDEX', order, 0), '(%d+) (.*)')
    if count <= ${MAX_KEYS} and tonumber(added) > now - keyTtl then break end
    redis.call('LPOP', order)
    redis.call('HDEL', seen, key)
  end
end

if size > 0 and #bodies > 0 then
  redis.call('PEXPIRE', log, ttl)
  for count = redis.call('XLEN', log), 1, -1 do
    local oldest = redis.call('XRANGE', log, '-', '+', 'COUNT', 1)[1]
    local entry = oldest[2][2]
    if count <= size and bytes <= maxBytes and timeOf(entry) > now - ttl then break end
    redis.call('XDEL', log, oldest[1])
    bytes = bytes - #entry
  end
  redis.call('HSET', head, 'bytes', bytes)
end

for _, body in ipairs(bodies) do redis.call(publish, channel, eventStart .. body) end
return positions
`;

/** ARGV: tag, ttl, the position to read after, and whether to keep the head. */
const READ = `
local ttl, after, keep = tonumber(ARGV[2]), ARGV[3], ARGV[4] == 'keep'
if not keep and not format then return { '${NO_HISTORY}', 0, {} } end
local position, time = openHead(ARGV[1])
-- Being a write, this also keeps a replica from answering.
keepFor(head, keep and ttl + ${HEAD_GRACE} or 1)

local entries = {}
if after ~= '' and after ~= position then
  local start = (offsetOf(after) + 1) .. '-0'
  local first = redis.call('XRANGE', log, start, start)[1]
  local entry = first and first[2][2]
  if entry and string.sub(entry, 1, #after + 1) == after .. ' ' and timeOf(entry) > now - ttl then
    for index, item in ipairs(redis.call('XRANGE', log, start, '+')) do entries[index] = item[2][2] end
  end
end
return { position, time, entries }
`;

/** ARGV: ttl, the last offset, and the count. */
const RANGE = `
local entries = {}
if not format then return entries end
local items = redis.call('XREVRANGE', log, ARGV[2] .. '-0', '-', 'COUNT', ARGV[3])
for index = #items, 1, -1 do
  local entry = items[index][2][2]
  if timeOf(entry) > now - ARGV[1] then entries[#entries + 1] = entry end
end
return entries
`;

/** ARGV: ttl, the first and the last offset, and the bytes. */
const PAGE = `
local entries, from, room, count, largest = {}, ARGV[2], tonumber(ARGV[4]), 16, 1
while format do
  local items = redis.call('XRANGE', log, from .. '-0', ARGV[3] .. '-0', 'COUNT', count)
  for _, item in ipairs(items) do
    local entry = item[2][2]
    largest = math.max(largest, #entry)
    if timeOf(entry) > now - ARGV[1] then
      entries[#entries + 1], room = entry, room - #entry
      if room <= 0 then return entries end
    end
  end
  if #items < count then break end
  -- XRANGE has no limit in bytes, so the sizes so far say how many more to ask for.
  from, count = offsetOf(items[count][1]) + 1, math.max(math.ceil(room / largest), 16)
end
return entries
`;

/** ARGV: tag, channel, the start of an event, holder, base, revision, whether to give a snapshot, and then a user and an info for each change. */
const PRESENCE = `
local state, leases, members = KEYS[1], KEYS[2], KEYS[3]
local tag, channel, eventStart, holder, base, revision = unpack(ARGV, 1, 6)
-- Redis may have evicted one key without the others.
if redis.call('EXISTS', state, leases, members) < 3 then redis.call('DEL', state, leases, members) end
local epoch, version = unpack(redis.call('HMGET', state, 'epoch', 'version'))
if hasMoved() or not epoch then epoch, version = tag, 0 end

local accepted, ended, changed = base == '', {}, {}
local fields = redis.call('HGETALL', leases)
for index = 1, #fields, 2 do
  local other = fields[index]
  local expiresAt, held = string.match(fields[index + 1], '(%d+) (.*)')
  if other == holder and held == base then accepted = true end
  if (other == holder and base == '') or (other ~= holder and tonumber(expiresAt) <= now) then
    ended[other] = true
    redis.call('HDEL', leases, other)
  end
end
if next(ended) then
  for _, field in ipairs(redis.call('HKEYS', members)) do
    if ended[string.match(field, '^[^\\t]*')] then
      redis.call('HDEL', members, field)
      changed[#changed + 1] = field .. '\\t'
    end
  end
end

if accepted then
  for index = 8, #ARGV, 2 do
    local field, info = holder .. '\\t' .. ARGV[index], ARGV[index + 1]
    if info == '' then redis.call('HDEL', members, field) else redis.call('HSET', members, field, info) end
    changed[#changed + 1] = field .. '\\t' .. info
  end
  if revision == '' then
    redis.call('HDEL', leases, holder)
  else
    redis.call('HSET', leases, holder, (now + ${PRESENCE_LEASE}) .. ' ' .. revision)
  end
end

if #changed > 0 then version = version + 1 end
local header = epoch .. ' ' .. version .. '\\n'
if redis.call('EXISTS', leases) == 0 then
  redis.call('DEL', state, members)
  epoch, version = '', 0
else
  redis.call('HSET', state, 'format', '${FORMAT_VERSION}', 'epoch', epoch, 'version', version)
  for _, key in ipairs(KEYS) do redis.call('PEXPIRE', key, ${PRESENCE_LEASE}) end
end
if #changed > 0 then redis.call(publish, channel, eventStart .. header .. table.concat(changed, '\\n')) end

local lines = {}
if ARGV[7] == 'snapshot' then
  local all = redis.call('HGETALL', members)
  for index = 1, #all, 2 do lines[#lines + 1] = all[index] .. '\\t' .. all[index + 1] end
end
return { accepted and 1 or 0, epoch, tonumber(version), lines }
`;

function script(keys: string[], ...parts: string[]): Script {
  const using = (publish: string): ScriptText => {
    const source = [`local publish = '${publish}'`, COMMON, ...parts].join('');
    return { source, sha: createHash('sha1').update(source).digest('hex') };
  };
  return { plain: using('PUBLISH'), sharded: using('SPUBLISH'), keys };
}

export const SCRIPTS = {
  append: script(['head', 'log', 'keys', 'key-order'], HISTORY, APPEND),
  read: script(['head', 'log'], HISTORY, READ),
  range: script(['head', 'log'], HISTORY, RANGE),
  page: script(['head', 'log'], HISTORY, PAGE),
  presence: script(['presence', 'leases', 'members'], PRESENCE),
} as const;
