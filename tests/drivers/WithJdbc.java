// pgJDBC through pghold. tests/integration/drivers.rs runs this and plays the operator.

import java.net.URI;
import java.sql.*;
import java.util.*;
import org.postgresql.PGConnection;
import org.postgresql.largeobject.LargeObjectManager;
import org.postgresql.util.PSQLException;

public class WithJdbc {
    public static void main(String[] arguments) throws Exception {
        var url = new URI(arguments[0]);
        var login = url.getUserInfo().split(":");
        var jdbc = "jdbc:postgresql://" + url.getHost() + ":" + url.getPort() + url.getPath();
        try (var db = DriverManager.getConnection(jdbc, login[0], login[1])) {
            pastPrepareThreshold(db);
            metadata(db.getMetaData());
            db.setAutoCommit(false);
            batch(db);
            fetchSize(db);
            largeObject(db);
            approval(db);
        }
    }

    static void pastPrepareThreshold(Connection db) throws SQLException {
        try (var select = db.prepareStatement("SELECT name FROM users WHERE id = ?")) {
            for (int id = 1; id <= 12; id++) {
                select.setInt(1, id);
                expect(List.of("user " + id), column(select.executeQuery(), "name"));
            }
        }
        expect(true, db.isValid(30));
    }

    static void metadata(DatabaseMetaData about) throws SQLException {
        var views = about.getTables(null, "public", "%", new String[] {"VIEW"});
        expect(List.of("names"), column(views, "TABLE_NAME"));
        var columns = about.getColumns(null, "public", "users", "%");
        expect(List.of("id", "name", "mood"), column(columns, "COLUMN_NAME"));
        expect(List.of("id"), column(about.getPrimaryKeys(null, "public", "users"), "COLUMN_NAME"));
        var best = about.getBestRowIdentifier(null, "public", "users", 0, false);
        expect(List.of("id"), column(best, "COLUMN_NAME"));
        var parents = about.getImportedKeys(null, "public", "orders");
        expect(List.of("users"), column(parents, "PKTABLE_NAME"));
        var indexes = about.getIndexInfo(null, "public", "orders", false, false);
        expect(List.of("orders_pkey", "orders_by_user"), column(indexes, "INDEX_NAME"));
        var functions = about.getFunctions(null, "public", "%");
        expect(List.of("unchanged"), column(functions, "FUNCTION_NAME"));
        var rights = about.getTablePrivileges(null, "public", "users");
        expect(true, column(rights, "PRIVILEGE").contains("SELECT"));
        expect(true, column(about.getSchemas(), "TABLE_SCHEM").contains("public"));
        expect(true, column(about.getTypeInfo(), "TYPE_NAME").contains("mood"));
        expect(true, about.getSQLKeywords().contains("vacuum"));
    }

    static void batch(Connection db) throws SQLException {
        try (var insert = db.prepareStatement("INSERT INTO notes VALUES (?, ?)", new String[] {"id"})) {
            for (int id = 0; id < 20; id++) {
                insert.setInt(1, id);
                insert.setString(2, "batched");
                insert.addBatch();
            }
            expect(20, Arrays.stream(insert.executeBatch()).sum());
            expect(20, column(insert.getGeneratedKeys(), "id").size());
        }
        db.commit();
    }

    static void fetchSize(Connection db) throws SQLException {
        try (var select = db.createStatement()) {
            select.setFetchSize(7);
            expect(20, column(select.executeQuery("SELECT id FROM notes"), "id").size());
        }
    }

    static void largeObject(Connection db) throws SQLException {
        var object = db.unwrap(PGConnection.class).getLargeObjectAPI().open(4242L, LargeObjectManager.READ);
        expect("large", new String(object.read(5)));
        object.close();
    }

    static void approval(Connection db) throws Exception {
        try (var delete = db.prepareStatement("DELETE FROM orders WHERE id = ?")) {
            delete.setInt(1, 7);
            String token;
            try {
                throw new AssertionError("it deleted " + delete.executeUpdate() + " rows unheld");
            } catch (PSQLException error) {
                expect("PH001", error.getSQLState());
                token = error.getServerErrorMessage().getDetail().replaceAll(".*\"(appr_\\w+)\".*", "$1");
            }
            db.rollback();
            System.out.println(token);
            System.in.read();
            db.createStatement().execute("SET LOCAL pghold.token = '" + token + "'");
            expect(1, delete.executeUpdate());
            db.commit();
        }
    }

    static List<String> column(ResultSet rows, String name) throws SQLException {
        var values = new ArrayList<String>();
        while (rows.next()) values.add(rows.getString(name));
        return values;
    }

    static void expect(Object expected, Object actual) {
        if (!expected.equals(actual)) throw new AssertionError(actual + " is not " + expected);
    }
}
