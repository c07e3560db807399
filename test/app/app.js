// What the page leaves to its reader. The database is in the test's process, so it outlives a crash.
const waiting = new Map();
let lastId = 0;

process.on('message', ({ id, result, error }) => {
  const { resolve, reject } = waiting.get(id);
  waiting.delete(id);
  if (error) reject(new Error(error));
  else resolve(result);
});

export const db = {
  query: (sql, values) =>
    new Promise((resolve, reject) => {
      waiting.set(++lastId, { resolve, reject });
      process.send({ id: lastId, sql, values });
    }),
  end: () => process.disconnect(),
};

export function userOf({ headers }) {
  return headers['x-user'] ? { id: headers['x-user'] } : false;
}

export async function mayJoin(user, room) {
  const { rows } = await db.query("SELECT $1 <> 'eve' AND $2 = 'lobby' AS may", [user.id, room]);
  return rows[0].may;
}
