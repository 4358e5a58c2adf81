import t from 'tap'
import { resolveDogStatsDOptions } from '../../../dist/lib/reporters/dogstatsd/options.js'

// These only read the resolved setting. Nothing is sent to any of the addresses.
const URL_AND_HOST = { DD_DOGSTATSD_URL: 'udp://url-host:1111', DD_AGENT_HOST: 'env-host', DD_DOGSTATSD_PORT: '2222' }

for (const [name, options, env, endpoint] of [
  ['the default', {}, {}, { host: '127.0.0.1', port: 8125 }],
  ['empty variables', {}, { DD_DOGSTATSD_URL: '', DD_AGENT_HOST: ' ', DD_DOGSTATSD_PORT: '', DD_DOGSTATSD_SOCKET: '' }, { host: '127.0.0.1', port: 8125 }],
  ['host and port variables', {}, { DD_AGENT_HOST: 'env-host', DD_DOGSTATSD_PORT: '2222' }, { host: 'env-host', port: 2222 }],
  ['a URL over those', {}, URL_AND_HOST, { host: 'url-host', port: 1111 }],
  ['a URL with no port', {}, { DD_DOGSTATSD_URL: 'udp://url-host' }, { host: 'url-host', port: 8125 }],
  ['an IPv6 URL', {}, { DD_DOGSTATSD_URL: 'udp://[::1]:1111' }, { host: '::1', port: 1111 }],
  ['an IPv6 host variable', {}, { DD_AGENT_HOST: '::1' }, { host: '::1', port: 8125 }],
  ['a host option with the URL\'s port', { host: 'own' }, URL_AND_HOST, { host: 'own', port: 1111 }],
  ['a string port with the URL\'s host', { port: '3333' }, URL_AND_HOST, { host: 'url-host', port: 3333 }],
  ['a unix URL', {}, { ...URL_AND_HOST, DD_DOGSTATSD_URL: 'unix:///run/dsd.socket' }, { path: '/run/dsd.socket' }],
  ['a socket variable over a host variable', {}, { DD_DOGSTATSD_SOCKET: '/run/dsd.socket', DD_AGENT_HOST: 'env-host' }, { path: '/run/dsd.socket' }],
  ['a URL over a socket variable', {}, { ...URL_AND_HOST, DD_DOGSTATSD_SOCKET: '/run/dsd.socket' }, { host: 'url-host', port: 1111 }],
  ['a port option over a unix URL', { port: 3333 }, { DD_DOGSTATSD_URL: 'unix:///run/dsd.socket' }, { host: '127.0.0.1', port: 3333 }],
  ['a path option over everything', { path: '/own.socket' }, URL_AND_HOST, { path: '/own.socket' }],
  ['options over bad variables', { host: 'own', port: 3333 }, { DD_DOGSTATSD_URL: '?', DD_DOGSTATSD_PORT: '?' }, { host: 'own', port: 3333 }]
]) {
  t.test(`the address from ${name}`, async (t) => {
    const settings = resolveDogStatsDOptions(options, env)
    t.strictSame(settings.endpoint, endpoint)
    t.equal(settings.maxPacketBytes, endpoint.path ? 8192 : 1432)
  })
}

t.test('a bad variable is refused by name', async (t) => {
  for (const [name, value] of [
    ['DD_DOGSTATSD_URL', 'tcp://agent:8125'], ['DD_DOGSTATSD_URL', 'udp://agent:0'], ['DD_DOGSTATSD_URL', 'udp://'], ['DD_DOGSTATSD_URL', 'unix://'],
    ['DD_DOGSTATSD_URL', 'unixstream:///run/dsd.socket'], ['DD_DOGSTATSD_PORT', 'tcp://agent:8125'], ['DD_AGENT_HOST', '$(HOST_IP)']
  ]) {
    t.throws(() => resolveDogStatsDOptions({}, { [name]: value }), { code: 'FST_QUEUE_TIME_INVALID_OPTION', message: new RegExp(`${name} takes`) })
  }
})

t.test('a path beside a host is refused', async (t) => {
  t.throws(() => resolveDogStatsDOptions({ path: '/own.socket', host: 'own' }, {}), { message: /dogstatsd\.path takes no host or port/ })
})
