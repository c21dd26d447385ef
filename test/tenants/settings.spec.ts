import { IsInt, IsString, Min } from 'class-validator';
import {
  perTenant,
  type PerTenant,
  type PerTenantOptions,
  TenantSettings,
} from 'nestjs-typeorm-tenancy';
import { start } from '../provisioning/world';
import { codeOf } from '../support/app';
import { waitFor } from '../support/servers';

class Plan {
  @IsInt() @Min(1) seats: number = 5;
  @IsString() sender: string = 'noreply';
}

const tenants = [{ id: 'a', settings: { seats: '25' } }, { id: 'b' }];

describe('TenantSettings', () => {
  it("gives each tenant its own over the class's defaults, and none without a tenant", async () => {
    const app = await start({ tenants, settings: Plan });
    const settings = app.app.get<TenantSettings<Plan>>(TenantSettings);
    expect(await app.as('a', () => settings.get())).toEqual({ seats: 25, sender: 'noreply' });
    expect(await app.as('b', () => settings.get())).toStrictEqual(new Plan());
    expect(await codeOf(() => settings.get())).toBe('TENANT_REQUIRED');
  });

  it('shows each change to work that is under way, as soon as it is made', async () => {
    const app = await start({ tenants, settings: Plan });
    const settings = app.app.get<TenantSettings<Plan>>(TenantSettings);
    await app.as('a', async () => {
      for (const seats of [30, 31, null]) {
        await app.manager.update('a', { settings: { seats } });
        expect(settings.get().seats).toBe(seats ?? 5);
      }
    });
  });

  it('refuses wrong settings at boot, at create and at update, naming the field', async () => {
    const settings = { seats: 0 };
    const { manager } = await start({ tenants, settings: Plan });
    const wrong = /settings\.seats must not be less than 1/;
    await expect(start({ tenants: [{ id: 'c', settings }], settings: Plan })).rejects.toThrow(
      wrong,
    );
    await expect(manager.create({ id: 'c', settings })).rejects.toThrow(wrong);
    await expect(manager.update('a', { settings })).rejects.toThrow(wrong);
    expect((await manager.get('a'))?.settings).toEqual({ seats: '25' });
  });
});

describe('perTenant', () => {
  async function appWith(options?: Partial<PerTenantOptions<string>>) {
    const [built, disposed]: [string[], string[]] = [[], []];
    const mailer = perTenant({
      provide: 'mailer',
      inject: [TenantSettings],
      useFactory({ id }, settings: TenantSettings<Plan>) {
        built.push(id);
        return Promise.resolve(`${id} ${settings.get().sender}`);
      },
      dispose: (instance) => disposed.push(instance),
      ...options,
    });
    const seed = (): Promise<string> => provider.get();
    const app = await start({ tenants, settings: Plan, seed }, { providers: [mailer] });
    const provider = app.app.get<PerTenant<string>>('mailer');
    return {
      ...app,
      built,
      disposed,
      provider,
      get: (id: string) => app.as(id, () => provider.get()),
    };
  }

  it('builds one instance per tenant, at its first use', async () => {
    const { built, get, provider } = await appWith();
    expect(built).toEqual([]);
    expect(await Promise.all(['a', 'b', 'a'].map(get))).toEqual([
      'a noreply',
      'b noreply',
      'a noreply',
    ]);
    expect(built).toEqual(['a', 'b']);
    expect(await codeOf(() => provider.get())).toBe('TENANT_REQUIRED');
  });

  it('disposes of an instance at a change, a suspension and shutdown', async () => {
    const { disposed, get, manager, close } = await appWith();
    await Promise.all(['a', 'b'].map(get));
    await manager.update('a', { settings: { sender: 'sales' } });
    expect(await get('a')).toBe('a sales');
    await manager.suspend('b');
    await waitFor('two disposals', () => disposed.length === 2);
    await close();
    expect(disposed).toEqual(['a noreply', 'b noreply', 'a sales']);
  });

  it('keeps at most `max`, and none that the seed hook built', async () => {
    const { built, disposed, get, manager } = await appWith({ max: 1 });
    await manager.create({ id: 'c' });
    for (const id of ['c', 'a']) await get(id);
    await waitFor('two disposals', () => disposed.length === 2);
    expect([built, disposed]).toEqual([
      ['c', 'c', 'a'],
      ['c noreply', 'c noreply'],
    ]);
  });

  it('tries again after a factory has failed', async () => {
    const useFactory = jest
      .fn()
      .mockRejectedValueOnce(new Error('no mail'))
      .mockReturnValue('mail');
    const { get } = await appWith({ useFactory });
    await expect(get('a')).rejects.toThrow('no mail');
    expect(await get('a')).toBe('mail');
  });
});
