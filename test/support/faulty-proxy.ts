export { Relay as FaultyProxy } from '../../scripts/servers/relay';
