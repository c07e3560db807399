-- Gives the entries that have not expired, from one offset up to another, until they fill `room`.
-- ARGV: the history's ttl, the two offsets, and the bytes.

local expiry, from, upTo, room = now - ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
local entries, length = {}, format and redis.call('XLEN', log) or 0
if length == 0 then return entries end

-- A stream is read by count, so the sizes that are known say how many to ask for.
local mean = math.max((redis.call('HGET', head, 'bytes') or 0) / length, 1)
local size = mean
while from <= upTo do
  local count, bytes = math.ceil(room / size), 0
  local items = redis.call('XRANGE', log, digits(from) .. '-0', digits(upTo) .. '-0', 'COUNT', digits(count))
  for _, item in ipairs(items) do
    local entry = item[2][2]
    bytes = bytes + #entry
    if timeOf(entry) > expiry then
      entries[#entries + 1], room = entry, room - #entry
      if room <= 0 then return entries end
    end
  end
  if #items < count then break end
  from, size = offsetOf(items[count][1]) + 1, math.max(mean, bytes / count)
end
return entries
