// Holds connections open to a port, and says when it has them all.
import { once } from 'node:events'
import net from 'node:net'

const { port, count } = JSON.parse(process.argv[2])
for (let i = 0; i < count; i++) await once(net.connect(port, '127.0.0.1'), 'connect')
process.on('disconnect', () => process.exit())
process.send('open')
