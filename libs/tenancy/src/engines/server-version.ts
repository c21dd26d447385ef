import type { Driver } from 'typeorm';
import type { ConnectionOptions } from './endpoint';

/** Has TypeORM's driver connect once and disconnect, which is how it reads the server's version. */
export async function connectOnce(driver: Driver, to: ConnectionOptions): Promise<void> {
  const { options, database } = driver;
  Object.assign(driver, { options: { ...options, ...to } });
  try {
    await driver.connect();
    await driver.disconnect();
  } finally {
    Object.assign(driver, { options, database });
  }
}
