// Maps a MySQL URL's time zone to mysql2's `timezone`. mysql2 knows only `local`, `Z` and `+hh:mm`,
// and uses UTC for anything else, so a zone that cannot be put in those terms is refused.

import { parameterProblem, type UrlParameters } from './url-parameters';

const SPELLINGS = ['serverTimezone', 'connectionTimeZone', 'timezone'];
const STEADY_SINCE_YEAR = 2000;

export function mysqlTimeZone(parameters: UrlParameters): string | undefined {
  // With these values Connector/J converts times as mysql2 does.
  parameters.allowOnly(['false'], 'useLegacyDatetimeCode', 'forceConnectionTimeZoneToSession');
  parameters.allowOnly(
    ['true'],
    'useJDBCCompliantTimezoneShift',
    'useTimezone',
    'preserveInstants',
  );

  // An unencoded plus sign arrives as a space.
  const zone = parameters.text(...SPELLINGS)?.replace(' ', '+');
  if (zone === undefined) return undefined;
  if (zone.toLowerCase() === 'local') return 'local';
  const timezone = fixedOffset(zone) ?? namedZone(zone);
  if (timezone) return timezone;
  throw parameterProblem(
    SPELLINGS.find((name) => parameters.text(name)) ?? 'timezone',
    'is unknown or changes its offset, and mysql2 converts times by a fixed offset only. ' +
      'Use UTC or an offset such as %2B02:00, or run the process in that zone (TZ).',
  );
}

function fixedOffset(zone: string): string | undefined {
  if (/^(Z|UTC|GMT)$/i.test(zone)) return 'Z';
  const match = /^(?:UTC|GMT)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?$/i.exec(zone);
  if (!match) return undefined;
  const [, sign = '', hours = '', minutes = '00'] = match;
  const offset = `${hours.padStart(2, '0')}:${minutes}`;
  return offset === '00:00' ? 'Z' : sign + offset;
}

function namedZone(timeZone: string): string | undefined {
  let format: Intl.DateTimeFormat;
  try {
    format = new Intl.DateTimeFormat('en-US', { timeZone, timeZoneName: 'longOffset' });
  } catch {
    return undefined;
  }
  const offsets = new Set<string>();
  for (let year = STEADY_SINCE_YEAR; year <= new Date().getFullYear() + 1; year++) {
    for (const month of [0, 6]) {
      offsets.add(format.format(Date.UTC(year, month, 15)).replace(/^.*GMT/, 'GMT'));
    }
  }
  const [offset] = offsets;
  if (offset && offsets.size === 1) return fixedOffset(offset);
  const processZone = new Intl.DateTimeFormat().resolvedOptions().timeZone;
  return format.resolvedOptions().timeZone === processZone ? 'local' : undefined;
}
