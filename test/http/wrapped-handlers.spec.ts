import { Controller, Get } from '@nestjs/common';
import { fromHeader, TenantScoped } from 'nestjs-typeorm-tenancy';
import { boot } from '../support/app';
import { outcomeOf } from './fixtures';

/** Another package's decorator, whose function has the name of the public route. */
const Renamed = (_target: object, _key: string, descriptor: PropertyDescriptor) => {
  const method = descriptor.value as () => string;
  descriptor.value = function open(this: unknown) {
    return method.call(this);
  };
};

@Controller()
@TenantScoped({ authorize: false })
class Pages {
  @Get('open') open() {
    return 'open';
  }

  @Get('closed') @Renamed @TenantScoped() closed() {
    return 'closed';
  }
}

/** Wraps the handlers as a tracing agent does, when Nest reads them. */
function trace(pages: Pages, copiesMetadata: boolean): void {
  for (const key of ['open', 'closed'] as const) {
    const get = () => {
      const method = Reflect.get(Pages.prototype, key);
      const traced = Object.defineProperty(method.bind(pages), 'name', { value: method.name });
      for (const name of copiesMetadata ? Reflect.getMetadataKeys(method) : [])
        Reflect.defineMetadata(name, Reflect.getMetadata(name, method), traced);
      return traced;
    };
    Object.defineProperty(pages, key, { get });
  }
}

it.each([
  ['is known by its metadata', true, 'open'],
  ['is authorized if it has only a name', false, 'TENANT_FORBIDDEN'],
])("a handler in a tracing agent's wrapper %s", async (_, copiesMetadata, ofOpen) => {
  const { url, close } = await boot(
    { tenants: [{ id: 'a' }], resolvers: [fromHeader()], authorize: () => false },
    {
      listen: 'express',
      controllers: [Pages],
      configure: (app) => trace(app.get(Pages), copiesMetadata),
    },
  );
  const ask = (path: string) => outcomeOf(`${url}/${path}`, { 'x-tenant-id': 'a' });
  const outcomes = await Promise.all([ask('open'), ask('closed')]).finally(close);
  expect(outcomes).toEqual([ofOpen, 'TENANT_FORBIDDEN']);
});
