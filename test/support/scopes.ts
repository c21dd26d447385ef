import { ReadOnly, Transactional, UseDataSource } from 'nestjs-typeorm-tenancy';

type Work<T> = () => Promise<T>;

/** Each decorator around a callback, so that a test can nest them as it reads. */
class Scopes {
  @ReadOnly() async readOnly<T>(work: Work<T>) {
    return await work();
  }
  @UseDataSource('primary') async primary<T>(work: Work<T>) {
    return await work();
  }
  @Transactional() async required<T>(work: Work<T>) {
    return await work();
  }
  @Transactional({ propagation: 'requiresNew' }) async requiresNew<T>(work: Work<T>) {
    return await work();
  }
  @Transactional({ propagation: 'nested' }) async nested<T>(work: Work<T>) {
    return await work();
  }
  @Transactional({ propagation: 'mandatory' }) async mandatory<T>(work: Work<T>) {
    return await work();
  }
  @Transactional({ propagation: 'none' }) async none<T>(work: Work<T>) {
    return await work();
  }
  @Transactional({ isolationLevel: 'SERIALIZABLE' }) async serializable<T>(work: Work<T>) {
    return await work();
  }
  @Transactional() @ReadOnly() async readOnlyTransaction<T>(work: Work<T>) {
    return await work();
  }
}

export const within = new Scopes();
