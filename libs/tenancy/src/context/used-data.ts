/** What a statement or call uses. One on an isolated data source may yet load only shared entities. */
export type DataUse = 'tenant' | 'isolated source' | 'shared' | 'shared entity';

/** Which kinds of data some work has used. */
export class UsedData {
  shared = false;
  #tenant = false;
  /** A statement on an isolated data source counts as the tenant's, unless it loads shared entities. */
  #unexplained = false;

  get tenant(): boolean {
    return this.#tenant || this.#unexplained;
  }

  get onlyTenant(): boolean {
    return this.tenant && !this.shared;
  }

  add(use: DataUse): void {
    if (use === 'tenant' || (use === 'isolated source' && this.#unexplained)) this.#tenant = true;
    if (use === 'shared' || use === 'shared entity') this.shared = true;
    if (use === 'isolated source' || use === 'shared entity')
      this.#unexplained = use === 'isolated source';
  }
}
