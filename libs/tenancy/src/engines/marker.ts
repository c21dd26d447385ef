// The marker in a tenant's database or schema, which says whose that is. Its format only gains fields.

const PREFIX = 'tenancy:v1:';

/** The start of the name of a service's marker beside row tenants' tables. */
export const ROW_MARKER_PREFIX = 'tenancy_service_';

export interface Marker {
  tenant: string;
  service: string;
  /** The record's provisioning key. Empty if it had none. */
  key: string;
  /** The creation hash of the tenant that it was made for. Absent once it has been adopted. */
  creation?: string;
  /** The origin of its tenant's keys and files, where the other fields would tell another. */
  origin?: string;
  /** `create` made the database or schema. If false, it found that there, and empty. */
  made: boolean;
  /** The set-up has finished, so the placement may hold real data. */
  done: boolean;
  /** The further services that have set the tenant up here. */
  others?: string[];
  /** The tenant that has taken the placement over. Undoing its `create` must not remove the data. */
  adopter?: { tenant: string; key: string };
  /** The tenant has moved away, or was dropped. */
  left?: boolean;
}

export function markerIn(text: string | undefined): Marker | undefined {
  return text?.startsWith(PREFIX) ? (JSON.parse(text.slice(PREFIX.length)) as Marker) : undefined;
}

export function markerText(marker: Marker): string {
  return PREFIX + JSON.stringify(marker);
}
