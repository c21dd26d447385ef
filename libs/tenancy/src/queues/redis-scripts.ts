// The few things that BullMQ's API cannot do, as scripts on its own Redis connection.

const SCRIPTS = {
  tenancyRefund: `if (tonumber(redis.call("GET", KEYS[1])) or 0) > 0 then redis.call("DECR", KEYS[1]) end`,
  tenancyRead: `return { redis.call("GET", KEYS[1]) or "", redis.call("PTTL", KEYS[1]) }`,
  tenancyRemove: `redis.call("DEL", KEYS[1])`,
};

type ScriptName = keyof typeof SCRIPTS;

/** BullMQ's adapter has `runCommand`. Early versions of 5 give ioredis itself. */
type RedisClient = Partial<Record<ScriptName, (args: string[]) => Promise<unknown>>> & {
  defineCommand(name: string, definition: { numberOfKeys: number; lua: string }): void;
  runCommand?(name: string, args: string[]): Promise<unknown>;
};

/** A queue, worker or flow producer. BullMQ 6 keeps the client in a backend, Redis or not. */
interface Connected {
  client?: Promise<RedisClient>;
  getBackend?(): { client?: Promise<RedisClient> };
}

async function run(owner: object, name: ScriptName, key: string): Promise<unknown> {
  const connected = owner as Connected;
  const client = await (connected.getBackend?.() ?? connected).client;
  if (!client?.defineCommand) return undefined;
  client.defineCommand(name, { numberOfKeys: 1, lua: SCRIPTS[name] });
  return client.runCommand ? client.runCommand(name, [key]) : client[name]?.([key]);
}

/** BullMQ counts a job against the rate limit when it fetches it. This takes one count back. */
export async function refundRateLimit(worker: { keys: { limiter?: string } }): Promise<void> {
  if (worker.keys.limiter) await run(worker, 'tenancyRefund', worker.keys.limiter);
}

/** Reads a deduplication key: its job, and the time that it has left, negative if unlimited. */
export async function readDeduplication(
  owner: object,
  key: string,
): Promise<{ jobId: string; remainingMs: number; remove(): Promise<unknown> } | undefined> {
  const [jobId, remainingMs] = ((await run(owner, 'tenancyRead', key)) ?? []) as unknown[];
  if (!jobId) return undefined;
  const remove = () => run(owner, 'tenancyRemove', key);
  return { jobId: jobId as string, remainingMs: Number(remainingMs), remove };
}
