const DEFAULT_POOL_SIZE = 10;

/** The size of a data source's pools. As in TypeORM, the driver's own option beats `poolSize`. */
export function poolSizeOf(options: { type?: string; poolSize?: number; extra?: unknown }): number {
  const { max, poolSize, connectionLimit } = (options.extra ?? {}) as Record<
    string,
    number | undefined
  >;
  const ofDriver = options.type === 'mysql' || options.type === 'mariadb' ? connectionLimit : max;
  return ofDriver ?? options.poolSize ?? max ?? connectionLimit ?? poolSize ?? DEFAULT_POOL_SIZE;
}
