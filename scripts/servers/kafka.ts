import { spawn } from 'node:child_process';
import { requireProgram } from './find-program';
import { freePort, LOOPBACK } from './free-port';
import { hasExited } from './sandbox';
import { waitFor } from './wait-for';

export interface KafkaBroker {
  /** For kafkajs's `brokers`. */
  brokers: string[];
  remove(): Promise<void>;
}

/**
 * librdkafka's mock cluster, run by kcat: Kafka's protocol, with everything in memory. It creates a
 * topic of four partitions on first use, and joining a group takes three seconds.
 */
export async function startKafka(): Promise<KafkaBroker> {
  // kcat insists on a broker's address, which the mock cluster then replaces.
  const unused = `${LOOPBACK}:${await freePort()}`;
  const args = ['-P', '-b', unused, '-t', 'keep', '-X', 'test.mock.num.brokers=1'];
  // It ends when its input does, so it cannot outlive this process.
  const kcat = spawn(requireProgram('kcat'), args, {
    detached: true,
    stdio: ['pipe', 'ignore', 'pipe'],
  });
  let log = '';
  kcat.stderr.on('data', (chunk) => (log = `${log}${String(chunk)}`.slice(0, 4_000)));
  const address = () => /replaced with (\S+:\d+)\s/.exec(log)?.[1];
  const remove = async () => {
    kcat.kill('SIGKILL');
    await waitFor('kcat to stop', () => hasExited(kcat));
  };
  try {
    await waitFor('the Kafka mock cluster to start', () => {
      if (hasExited(kcat)) throw new Error(`kcat exited:\n${log}`);
      return address() !== undefined;
    });
  } catch (error) {
    await remove();
    throw error;
  }
  return { brokers: [address() ?? ''], remove };
}
