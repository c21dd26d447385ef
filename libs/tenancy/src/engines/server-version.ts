import type { Driver } from 'typeorm';
import { answerWithin } from '../deadline';
import type { ConnectionOptions } from './endpoint';

/** Has TypeORM's driver connect once and disconnect, which is how it reads the server's version. */
export async function connectOnce(
  driver: Driver,
  to: ConnectionOptions,
  timeoutMs: number,
): Promise<void> {
  const { options, database } = driver;
  Object.assign(driver, { options: { ...options, ...to } });
  try {
    await answerWithin(
      driver.connect().then(() => driver.disconnect()),
      timeoutMs,
    );
  } finally {
    Object.assign(driver, { options, database });
  }
}
