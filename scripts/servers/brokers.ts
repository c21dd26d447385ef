import { spawnSync } from 'node:child_process';
import { LOOPBACK } from './free-port';

/** The brokers that tests expect on this machine, at their usual ports. */
export const BROKER_PORTS = { redis: 6379, rabbitmq: 5672, nats: 4222, mosquitto: 1883 } as const;

export function brokerIsRunning(name: keyof typeof BROKER_PORTS): boolean {
  // In a child process, because Node cannot connect synchronously.
  const probe = `net.connect(${BROKER_PORTS[name]}, '${LOOPBACK}', () => process.exit(0))`;
  return spawnSync(process.execPath, ['-e', probe], { timeout: 30_000 }).status === 0;
}
