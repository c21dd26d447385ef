import { methodsOf } from '../context/method-wrapper';

// The parts of graphql-js and @nestjs/graphql that are used. Both are optional, so neither is imported.

export interface FieldPath {
  readonly prev: FieldPath | undefined;
}

export interface FieldInfo {
  readonly path: FieldPath;
  readonly fieldName: string;
  readonly operation: object;
}

export type FieldCall = [source: unknown, args: unknown, context: unknown, info: FieldInfo];
export type FieldResolver = (...call: FieldCall) => unknown;

export interface Field {
  readonly name: string;
  resolve?: FieldResolver;
  subscribe?: FieldResolver;
}

interface NamedType {
  readonly name: string;
  getFields?(): Record<string, Field>;
}

interface Schema {
  getTypeMap(): Record<string, NamedType>;
  getQueryType(): unknown;
  getMutationType(): unknown;
  getSubscriptionType(): unknown;
}

interface FieldPlace {
  /** As `Type.field`. */
  readonly name: string;
  /** `Query`, `Mutation` or `Subscription`, whatever the schema calls it. */
  readonly rootType: string | undefined;
}

const RESOLVER_TYPE = 'graphql:resolver_type';
const RESOLVER_NAME = 'graphql:resolver_name';
const ROOT_TYPES = ['Query', 'Mutation', 'Subscription'];

function schemaOf(instance: object): Schema[] {
  if (instance.constructor?.name !== 'GraphQLSchemaHost') return [];
  try {
    return [(instance as { schema: Schema }).schema];
  } catch {
    // A federation gateway has none.
    return [];
  }
}

/** The fields of the app's schemas. */
export function fieldsOf(instances: object[]): Map<Field, FieldPlace> {
  const fields = new Map<Field, FieldPlace>();
  for (const schema of instances.flatMap(schemaOf)) {
    const roots = [schema.getQueryType(), schema.getMutationType(), schema.getSubscriptionType()];
    for (const type of Object.values(schema.getTypeMap())) {
      // The types for introspection are shared by the whole process.
      if (type.name.startsWith('__')) continue;
      const rootType = ROOT_TYPES[roots.indexOf(type)];
      for (const field of Object.values(type.getFields?.() ?? {})) {
        fields.set(field, { name: `${type.name}.${field.name}`, rootType });
      }
    }
  }
  return fields;
}

/** The root fields, as `Type.field`, for which Nest runs guards and interceptors. */
export function handledRootFields(instances: object[]): Set<string> {
  const names = new Set<string>();
  for (const instance of instances) {
    const prototype = Object.getPrototypeOf(instance) as object | null;
    for (const [key, method] of prototype ? methodsOf(prototype) : []) {
      const type = Reflect.getMetadata(RESOLVER_TYPE, method) as string;
      const name = Reflect.getMetadata(RESOLVER_NAME, method) as string | undefined;
      if (ROOT_TYPES.includes(type)) names.add(`${type}.${name ?? String(key)}`);
    }
  }
  return names;
}

export function rootOf(path: FieldPath): FieldPath {
  return path.prev ? rootOf(path.prev) : path;
}

/** What graphql-js does for a field with no resolver. */
export const readProperty: FieldResolver = (source, args, context, info) => {
  const value = (source as Record<string, unknown> | null | undefined)?.[info.fieldName];
  return typeof value === 'function' ? (value.call(source, args, context, info) as unknown) : value;
};
