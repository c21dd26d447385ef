import { Injectable } from '@nestjs/common';
import { ForEachTenant } from 'nestjs-typeorm-tenancy';
import { boot } from '../support/app';

describe('an app with frozen providers', () => {
  it('starts, and runs their @ForEachTenant() methods', async () => {
    let runs = 0;
    @Injectable()
    class Sweeper {
      constructor() {
        Object.freeze(this);
      }

      @ForEachTenant() sweep() {
        return Promise.resolve(runs++);
      }
    }
    const settings = { provide: 'SETTINGS', useValue: Object.freeze({ currency: 'EUR' }) };
    const test = await boot(
      { tenants: [{ id: 'a' }, { id: 'b' }] },
      { providers: [settings, Sweeper] },
    );
    await test.app
      .get(Sweeper)
      .sweep()
      .finally(() => test.close());
    expect(runs).toBe(2);
  });
});
