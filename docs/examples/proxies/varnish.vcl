# varnishd -F -a :8080 -f "$PWD/varnish.vcl"
vcl 4.1;
import std;

backend app {
  .host = "127.0.0.1:3000";
}

sub vcl_backend_fetch {
  # Replace whatever the client sent. Only requests that reach the app are stamped, so a cache hit gives no sample.
  set bereq.http.X-Request-Start = "t=" + std.time2real(now, 0);
  unset bereq.http.X-Queue-Start;
}
