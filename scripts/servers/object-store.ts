import { spawn } from 'node:child_process';
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { installationIn, programIn } from './find-program';
import { freePort, LOOPBACK } from './free-port';
import { hasExited } from './sandbox';
import { waitFor } from './wait-for';

export interface ObjectStore {
  endpoint: string;
  credentials: { accessKeyId: string; secretAccessKey: string };
  remove: () => Promise<void>;
}

/** Debian's rclone is too old to serve S3, so the PATH is not searched. */
export function findRclone(): string | undefined {
  const folder = installationIn('RCLONE_DIR', 'rclone');
  return folder && programIn(folder, 'rclone');
}

/** An S3-compatible server with one empty bucket, in a temporary folder. */
export async function startObjectStore(bucket: string): Promise<ObjectStore> {
  const folder = await mkdtemp(join(tmpdir(), 'tenancy-s3-'));
  await mkdir(join(folder, bucket));
  const address = `${LOOPBACK}:${await freePort()}`;
  const args = ['serve', 's3', folder, '--addr', address, '--auth-key', 'test,secret', '--config='];
  const rclone = spawn(findRclone() ?? 'rclone', args, { stdio: 'ignore' });
  const endpoint = `http://${address}`;
  const remove = async () => {
    rclone.kill('SIGKILL');
    await waitFor('rclone to stop', () => hasExited(rclone));
    await rm(folder, { recursive: true, force: true });
  };
  try {
    await waitFor('rclone to answer', () => {
      if (hasExited(rclone)) throw new Error('rclone exited. It must be 1.65 or later.');
      return fetch(endpoint).then(Boolean, () => false);
    });
  } catch (error) {
    await remove();
    throw error;
  }
  return { endpoint, credentials: { accessKeyId: 'test', secretAccessKey: 'secret' }, remove };
}
