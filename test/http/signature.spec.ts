import { createHmac } from 'node:crypto';
import { Controller, Get } from '@nestjs/common';
import {
  fromHeader,
  fromQuery,
  type SigningOptions,
  TenantCarrier,
  TenantScoped,
} from 'nestjs-typeorm-tenancy';
import { boot, type TestApp } from '../support/app';
import { KEY, outcomeOf } from './fixtures';

const OLD_KEY = 'the-key-from-before-the-rotation';
const OTHER_KEY = 'a-key-that-this-service-never-had';

@Controller()
class RelayController {
  constructor(private readonly carrier: TenantCarrier) {}

  @Get() @TenantScoped() relay() {
    return this.carrier.headers({ audience: 'billing' });
  }

  @Get('login') @TenantScoped({ authorize: false }) login() {
    return this.carrier.headers({ audience: 'billing' });
  }
}

/** Written from the manual, as a service in another language would. */
function signed({ tenant = 'Acme', audience = 'orders', key = KEY, seconds = 600 } = {}) {
  const expires = Math.floor(Date.now() / 1000) + seconds;
  const text = ['v1', tenant.toLowerCase(), audience, expires].join('\n');
  const mac = createHmac('sha256', key).update(text).digest('base64url');
  return { 'x-tenant-id': tenant, 'x-tenant-signature': `v1.${expires}.${mac}` };
}

describe("a tenant's signature", () => {
  let optional: TestApp, required: TestApp, keyless: TestApp;

  const start = (signing?: SigningOptions) =>
    boot(
      {
        service: 'orders',
        signing,
        resolvers: [fromHeader(), fromQuery('tenant')],
        authorize: ({ id }) => id === 'open',
        tenants: [{ id: 'Acme' }, { id: 'open' }, { id: 'idle', status: 'suspended' }],
      },
      { listen: 'express', controllers: [RelayController] },
    );
  const tenantAt = async (url: string, headers: Record<string, string>) => {
    const outcome = await outcomeOf(url, headers);
    return outcome.startsWith('{') ? JSON.parse(outcome)['x-tenant-id'] : outcome;
  };

  beforeAll(async () => {
    optional = await start({ keys: [KEY, OLD_KEY] });
    required = await start({ keys: [KEY], required: true });
    keyless = await start();
  });

  afterAll(() => Promise.all([optional, required, keyless].map((test) => test?.close())));

  afterEach(() => jest.restoreAllMocks());

  it("matches the manual's test vector, made with the first key", async () => {
    const headers = await optional.as('acme', () => {
      jest.spyOn(Date, 'now').mockReturnValue(1_799_999_940_000);
      return optional.app.get(TenantCarrier).headers({ audience: 'billing' });
    });
    expect(headers).toEqual({
      'x-tenant-id': 'Acme',
      'x-tenant-signature': 'v1.1800000000.wqToW67hdMt63X0JGofBSNRE2ORYooJfOl8srPJxSvw',
    });
  });

  it('stands in for authorize, under any key of a rotation', async () => {
    expect(await tenantAt(optional.url, { 'x-tenant-id': 'Acme' })).toBe('TENANT_FORBIDDEN');
    expect(await tenantAt(optional.url, signed())).toBe('Acme');
    expect(await tenantAt(optional.url, signed({ key: OLD_KEY }))).toBe('Acme');
    expect(await tenantAt(required.url, signed({ key: OLD_KEY }))).toBe('TENANT_FORBIDDEN');
  });

  it.each<[string, () => Record<string, string>]>([
    ['another key', () => signed({ tenant: 'open', key: OTHER_KEY })],
    ['another audience', () => signed({ tenant: 'open', audience: 'billing' })],
    ['another tenant', () => ({ ...signed(), 'x-tenant-id': 'open' })],
    ['a time that has passed', () => signed({ tenant: 'open', seconds: -5 })],
    ['no known format', () => ({ 'x-tenant-id': 'open', 'x-tenant-signature': 'v1.1.é' })],
    [
      'a changed expiry',
      () => {
        const signature = signed({ tenant: 'open' })['x-tenant-signature'].replace('v1.', 'v1.1');
        return { 'x-tenant-id': 'open', 'x-tenant-signature': signature };
      },
    ],
  ])('is refused with %s, even where authorize would accept', async (_, headers) => {
    expect(await tenantAt(optional.url, headers())).toBe('TENANT_FORBIDDEN');
  });

  it.each([5_000, 60_000, 30 * 86_400_000])(
    'opens no route if it was made for a message, for %d ms',
    async (ttlMs) => {
      const sign = (kind: 'message' | 'request') =>
        optional.as('acme', () =>
          optional.app.get(TenantCarrier).headers({ audience: 'orders', ttlMs, kind }),
        );
      const { 'x-tenant-creation': _, ...stripped } = await sign('message');
      const unpadded = stripped['x-tenant-signature']!.replace('v1.0', 'v1.');
      for (const headers of [
        await sign('message'),
        stripped,
        { ...stripped, 'x-tenant-signature': unpadded },
      ])
        expect(await tenantAt(optional.url, headers)).toBe('TENANT_FORBIDDEN');
      expect(await tenantAt(optional.url, await sign('request'))).toBe('Acme');
    },
  );

  it('can be required', async () => {
    expect(await tenantAt(optional.url, { 'x-tenant-id': 'open' })).toBe('open');
    expect(await tenantAt(required.url, { 'x-tenant-id': 'open' })).toBe('TENANT_FORBIDDEN');
    expect(await tenantAt(`${required.url}/login?tenant=open`, {})).toBe('TENANT_FORBIDDEN');
    expect(await tenantAt(required.url, signed())).toBe('Acme');
  });

  it('counts for nothing at a service with no keys', async () => {
    expect(await tenantAt(keyless.url, signed())).toBe('TENANT_FORBIDDEN');
  });

  it("must agree with a resolver's tenant", async () => {
    expect(await tenantAt(`${optional.url}?tenant=open`, signed())).toBe('TENANT_INVALID');
    expect(await tenantAt(`${optional.url}?tenant=acme`, signed())).toBe('Acme');
  });

  it('serves no suspended tenant', async () => {
    expect(await tenantAt(optional.url, signed({ tenant: 'idle' }))).toBe('TENANT_SUSPENDED');
  });

  it('is given to an authorized tenant, and not to one that a client only named', async () => {
    const relayed = async (path: string) =>
      Object.keys(JSON.parse(await outcomeOf(optional.url + path, { 'x-tenant-id': 'open' })));
    expect(await relayed('/')).toEqual(['x-tenant-id', 'x-tenant-signature']);
    expect(await relayed('/login')).toEqual(['x-tenant-id']);
  });

  it.each([{ audience: '' }, { audience: 'a', ttlMs: NaN }, { audience: 'a', ttlMs: Infinity }])(
    'cannot be made for %p',
    (destination) => {
      const carrier = optional.app.get(TenantCarrier);
      expect(() => carrier.headers(destination)).toThrow('OPTIONS_INVALID');
    },
  );
});
