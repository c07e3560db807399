-- The replication id, if this Redis tells it to scripts.
local function findInstance()
  local info = redis.pcall('INFO', 'replication')
  return type(info) == 'string' and string.match(info, 'master_replid:(%x+)')
end
