-- Gives the head's position, its time, and the tag of the latest erasure.
-- ARGV: for how long to keep the head. With 0, it makes none.

local lifetime = tonumber(ARGV[1])
if not format then
  if lifetime == 0 then return { NO_HISTORY, 0, '' } end
  -- A full Redis refuses a new head, and goes on serving the others.
  redis.call('HSET', head, 'format', FORMAT)
end
-- Being a write, this also keeps a replica from answering.
keepFor(head, math.max(lifetime, 1))
return { openHead() }
