import type { TenantRecord } from './tenant';
import { tenantProblems } from './tenant-record.schema';

const placed = (placement: object) => ({ dataSources: { default: placement } });
const sources = (count: number) =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`s${n}`, {}]));
const replicas = (count: number) => Array.from({ length: count }, () => ({ url: 'u' }));
const cycle: Record<string, unknown> = {};
cycle.self = cycle;

describe('tenantProblems', () => {
  it('accepts a record with every field at its limit', () => {
    const record: Required<TenantRecord> = {
      id: 'a'.repeat(64),
      name: 'n'.repeat(200),
      description: 'd\n'.repeat(1_000),
      status: 'suspended',
      dataSources: {
        ...sources(31),
        default: { isolation: 'row', url: 'u'.repeat(2_048), password: '', replicas: replicas(16) },
      },
      settings: { a: 'x'.repeat(65_536 - '{"a":""}'.length) },
      provisioning: { key: 'k', adopt: true, ready: [] },
      createdAt: new Date(),
      updatedAt: new Date(),
    };
    expect(tenantProblems(record, 't')).toEqual([]);
  });

  it.each<[object, string]>([
    [{ id: undefined }, 't.id is required'],
    [{ id: 'a b' }, 't.id must be a string of 1-64'],
    [{ name: null }, 't.name must be a string'],
    [{ name: 'n'.repeat(201) }, 't.name must be at most 200'],
    [{ name: 'a\nb' }, 't.name must not hold control'],
    [{ description: 'a\0' }, 't.description must not hold control'],
    [{ status: 'ACTIVE' }, 't.status must be one of'],
    [{ createdAt: new Date(NaN) }, 't.createdAt must be a Date'],
    [{ dataSources: sources(33) }, 't.dataSources must have at most 32'],
    [{ dataSources: { '': {} } }, 't.dataSources must have data source names'],
    [placed({ schema: ' ' }), 't.dataSources.default.schema must not be empty'],
    [placed({ database: '' }), 't.dataSources.default.database must not be empty'],
    [placed({ url: 'u'.repeat(2_049) }), 't.dataSources.default.url must be at most 2048'],
    [placed({ replicas: replicas(17) }), 't.dataSources.default.replicas must have at most 16'],
    [placed({ replicas: [{}] }), 't.dataSources.default.replicas[0].url must be a string'],
    [placed({ replicas: [{ url: 'u', weight: Infinity }] }), '[0].weight must be a positive'],
    [{ provisioning: { key: 'k', adopt: true, ready: [1] } }, 't.provisioning.ready must be an'],
    [{ settings: { a: 'é'.repeat(33_000) } }, 't.settings must be at most 64 KB'],
    [{ settings: cycle }, 't.settings must be JSON data'],
    [{ settings: { a: [new Date()] } }, 't.settings must hold only'],
    [{ settings: { a: { b: '\0' } } }, 't.settings must not hold NUL'],
    [{ settings: JSON.parse('{"a": {"__proto__": 1}}') }, 't.settings must not have the key'],
  ])('refuses case %#', (fields, problem) => {
    expect(tenantProblems({ id: 'acme', ...fields }, 't')).toEqual([
      expect.stringContaining(problem),
    ]);
  });
});
