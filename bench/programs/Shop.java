import com.sun.net.httpserver.HttpServer;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.util.concurrent.Executors;
import java.util.stream.Collectors;
import java.util.stream.IntStream;

/** An HTTP server that does some work for each request. It ends with its input. */
public class Shop {
    private static volatile long served;

    private static synchronized void count() {
        served++;
    }

    public static void main(String[] arguments) throws Exception {
        System.setProperty("sun.net.httpserver.nodelay", "true");
        var server = HttpServer.create(new InetSocketAddress(InetAddress.getLoopbackAddress(), 0), 0);
        server.createContext("/", exchange -> {
            var orders = IntStream.range(0, 100)
                .mapToObj(number -> String.format("{\"price\": %d, \"id\": %d}", number * 7919 % 1000, number));
            var body = orders.sorted().collect(Collectors.joining(",", "[", "]")).getBytes();
            count();
            exchange.sendResponseHeaders(200, body.length);
            exchange.getResponseBody().write(body);
            exchange.close();
        });
        server.setExecutor(Executors.newFixedThreadPool(8));
        server.start();
        System.out.println(server.getAddress().getPort());
        System.in.readAllBytes();
        System.exit(0);
    }
}
