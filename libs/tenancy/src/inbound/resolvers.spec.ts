import {
  fromCookie,
  fromDomain,
  fromHeader,
  fromParam,
  fromQuery,
  fromSubdomain,
  fromUser,
  type TenantRequest,
} from './resolvers';

const request = (parts: Partial<TenantRequest> = {}): TenantRequest => ({ headers: {}, ...parts });

describe.each([
  ['fromHeader', fromHeader('X-Shop'), { headers: { 'x-shop': 'acme' } }],
  ['fromSubdomain', fromSubdomain('shop.test'), { headers: { host: 'ACME.shop.test:3000' } }],
  ['fromDomain', fromDomain({ 'acme.test': 'acme' }), { hostname: 'acme.test' }],
  ['fromParam', fromParam('shop'), { params: { shop: 'acme' } }],
  ['fromQuery', fromQuery('shop'), { url: '/orders?page=2&shop=acme' }],
  ['fromCookie', fromCookie('shop'), { headers: { cookie: 'theme=dark; shop=acme' } }],
  ['fromUser', fromUser('shop'), { user: { shop: 'acme' } }],
])('%s', (_, resolver, parts) => {
  const idsIn = async (given: TenantRequest) => [(await resolver(given)) ?? []].flat();

  it('reads the tenant that a request names', async () => {
    expect(await idsIn(request(parts))).toEqual(['acme']);
  });

  it('finds none in a request that names none', async () => {
    expect(await idsIn(request())).toEqual([]);
  });
});

it.each([fromHeader, fromSubdomain, fromParam, fromQuery, fromCookie, fromUser])(
  '%p refuses an empty name at boot',
  (resolverFor) => expect(() => resolverFor('')).toThrow(/^OPTIONS_INVALID/),
);
